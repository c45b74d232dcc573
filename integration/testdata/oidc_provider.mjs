// An oidc-provider that issues certificate-bound tokens: JWTs for the resource
// urn:orders:jwt, and opaque ones for any other. It runs in a Lab's folder.
import { generateKeyPairSync } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { createServer } from 'node:https';
import { createRequire } from 'node:module';
import { pathToFileURL } from 'node:url';

const [modules, address] = process.argv.slice(2);
const { default: Provider } = await import(pathToFileURL(createRequire(`${modules}/`).resolve('oidc-provider')));
const noBrowser = { redirect_uris: [], response_types: [] };

const provider = new Provider(`https://${address}`, {
  jwks: { keys: [generateKeyPairSync('rsa', { modulusLength: 2048 }).privateKey.export({ format: 'jwk' })] },
  clientAuthMethods: ['tls_client_auth', 'client_secret_basic'],
  clients: [
    {
      ...noBrowser,
      client_id: 'alex',
      grant_types: ['client_credentials'],
      token_endpoint_auth_method: 'tls_client_auth',
      tls_client_auth_subject_dn: 'alex',
      tls_client_certificate_bound_access_tokens: true,
    },
    { ...noBrowser, client_id: 'keyway', client_secret: 'throw away+/', grant_types: [] },
  ],
  features: {
    clientCredentials: { enabled: true },
    devInteractions: { enabled: false },
    introspection: { enabled: true, allowedPolicy: () => true },
    revocation: { enabled: true },
    mTLS: {
      enabled: true,
      tlsClientAuth: true,
      certificateBoundAccessTokens: true,
      getCertificate: (ctx) => ctx.socket.getPeerX509Certificate(),
      certificateAuthorized: (ctx) => ctx.socket.authorized,
      certificateSubjectMatches: (ctx, _property, expected) => ctx.socket.getPeerCertificate().subject.CN === expected,
    },
    resourceIndicators: {
      enabled: true,
      getResourceServerInfo: (_ctx, resource) => ({
        scope: 'orders',
        audience: resource.split(':')[1],
        accessTokenFormat: resource.endsWith(':jwt') ? 'jwt' : 'opaque',
      }),
    },
  },
});

const [host, port] = address.split(':');
createServer({
  key: readFileSync('server.key'), cert: readFileSync('server.pem'), ca: readFileSync('ca.pem'), requestCert: true, rejectUnauthorized: false,
}, provider.callback()).listen(port, host);
