openapi: 3.0.3
info:
  title: keyway
  version: "1"
  license: {name: Apache-2.0}
  description: |
    All that `listen.api` serves. Every GET also answers HEAD, and `/v3` and the federation lists also answer with a closing slash.

    A caller shows a token, or else a client certificate, which OpenAPI 3.0 can only write as no scheme.
    With a certificate, `X-Project-Id`, `X-Domain-Id` or `OpenStack-System-Scope: all` names the caller's own scope.
servers: [{url: "{url}", variables: {url: {default: "https://localhost:5000", description: api.url}}}]
security: [{}, {bearer: []}, {authToken: []}]
tags:
  - {name: decisions, description: "OpenID AuthZEN 1.0, with api.authzen. X-Request-ID is echoed, and unknown members are ignored."}
  - {name: tokens, description: keyway's own certificate-bound tokens.}
  - {name: signed, description: "Signed tokens and messages, with the section signed."}
  - {name: directory, description: "Identity providers, mappings and role assignments."}
paths:
  /.well-known/authzen-configuration:
    get:
      operationId: getDecisionMetadata
      tags: [decisions]
      summary: List the decision API's endpoints
      security: []
      responses:
        "200": {description: The endpoints, content: {application/json: {schema: {$ref: "#/components/schemas/DecisionMetadata"}}}}
  /access/v1/evaluation:
    post:
      operationId: evaluate
      tags: [decisions]
      summary: Ask whether a user may do something to a resource
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/Question"}}}}
      responses:
        "200": {description: The decision, content: {application/json: {schema: {$ref: "#/components/schemas/Decision"}}}}
        default: {$ref: "#/components/responses/TextError"}
  /access/v1/evaluations:
    post:
      operationId: evaluateBatch
      tags: [decisions]
      summary: Ask many questions
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/Batch"}}}}
      responses:
        "200": {description: The decisions in order; for a batch without items a single one, content: {application/json: {schema: {oneOf: [{$ref: "#/components/schemas/Decisions"}, {$ref: "#/components/schemas/Decision"}]}}}}
        default: {$ref: "#/components/responses/TextError"}
  /access/v1/search/subject:
    post:
      operationId: searchSubjects
      tags: [decisions]
      summary: Find the users who may
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/SubjectSearch"}}}}
      responses:
        "200": {description: One page, content: {application/json: {schema: {$ref: "#/components/schemas/Results"}}}}
        default: {$ref: "#/components/responses/TextError"}
  /access/v1/search/resource:
    post:
      operationId: searchResources
      tags: [decisions]
      summary: Find the resources that a user may act on
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/ResourceSearch"}}}}
      responses:
        "200": {description: One page, content: {application/json: {schema: {$ref: "#/components/schemas/Results"}}}}
        default: {$ref: "#/components/responses/TextError"}
  /access/v1/search/action:
    post:
      operationId: searchActions
      tags: [decisions]
      summary: Find what a user may do to a resource
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/ActionSearch"}}}}
      responses:
        "200": {description: One page, content: {application/json: {schema: {$ref: "#/components/schemas/Results"}}}}
        default: {$ref: "#/components/responses/TextError"}
  /:
    get:
      operationId: listVersions
      tags: [tokens]
      summary: List the Identity API's versions
      security: []
      responses:
        "300": {description: The one version, content: {application/json: {schema: {type: object, required: [versions], properties: {versions: {type: object, properties: {values: {type: array, items: {$ref: "#/components/schemas/Version"}}}}}}}}}
  /v3:
    get:
      operationId: getVersion
      tags: [tokens]
      summary: Describe version 3
      security: []
      responses:
        "200": {description: The version, content: {application/json: {schema: {type: object, required: [version], properties: {version: {$ref: "#/components/schemas/Version"}}}}}}
  /.well-known/jwks.json:
    get:
      operationId: getKeys
      tags: [tokens]
      summary: Get the tokens' public keys
      security: []
      responses:
        "200": {description: An RFC 7517 key set, content: {application/json: {schema: {type: object, required: [keys], properties: {keys: {type: array, items: {type: object}}}}}}}
  /.well-known/oauth-authorization-server:
    get:
      operationId: getOAuthMetadata
      tags: [tokens]
      summary: List the OAuth endpoints
      security: []
      responses:
        "200": {description: RFC 8414 metadata, content: {application/json: {schema: {type: object, required: [issuer, jwks_uri, token_endpoint, introspection_endpoint, revocation_endpoint]}}}}
  /v3/OS-OAUTH2/token:
    post:
      operationId: issueToken
      tags: [tokens]
      summary: Get a token that is bound to the client certificate
      security: []
      requestBody: {required: true, content: {application/x-www-form-urlencoded: {schema: {$ref: "#/components/schemas/TokenRequest"}}}}
      responses:
        "200": {description: The token, content: {application/json: {schema: {$ref: "#/components/schemas/IssuedToken"}}}}
        default: {$ref: "#/components/responses/OAuthError"}
  /v3/auth/OS-OAUTH2/introspect:
    post:
      operationId: introspectToken
      tags: [tokens]
      summary: Describe a token as RFC 7662 does
      requestBody: {required: true, content: {application/x-www-form-urlencoded: {schema: {$ref: "#/components/schemas/TokenForm"}}}}
      responses:
        "200": {description: Inactive if the caller may not see it, content: {application/json: {schema: {type: object, required: [active], properties: {active: {type: boolean}, sub: {type: string}, scope: {type: string}, exp: {type: integer}, cnf: {type: object}}}}}}
        default: {$ref: "#/components/responses/OAuthError"}
  /v3/OS-OAUTH2/revoke:
    post:
      operationId: revokeToken
      tags: [tokens]
      summary: Revoke a token as RFC 7009 does
      requestBody: {required: true, content: {application/x-www-form-urlencoded: {schema: {$ref: "#/components/schemas/TokenForm"}}}}
      responses:
        "200": {description: The token is no longer valid}
        default: {$ref: "#/components/responses/OAuthError"}
  /v3/auth/tokens:
    parameters: [{$ref: "#/components/parameters/SubjectToken"}]
    get:
      operationId: showToken
      tags: [tokens]
      summary: Describe a token
      parameters:
        - {name: "nocatalog", in: query, description: Leaves out the catalog, schema: {type: string}}
      responses:
        "200": {description: The token, content: {application/json: {schema: {type: object, required: [token], properties: {token: {$ref: "#/components/schemas/Token"}}}}}}
        default: {$ref: "#/components/responses/Error"}
    delete:
      operationId: deleteToken
      tags: [tokens]
      summary: Revoke a token
      responses:
        "204": {description: Revoked}
        default: {$ref: "#/components/responses/Error"}
    post:
      operationId: logIn
      tags: [tokens]
      summary: Always refused, since keyway keeps no passwords
      security: []
      responses:
        "401": {$ref: "#/components/responses/Error"}
  /v3/OS-SIMPLE-CERT/ca:
    get:
      operationId: getSigningCAs
      tags: [signed]
      summary: Get the signers' CAs
      security: []
      responses:
        "200": {$ref: "#/components/responses/Certificates"}
        default: {$ref: "#/components/responses/Error"}
  /v2.0/certificates/ca:
    get:
      operationId: getSigningCAsV2
      tags: [signed]
      summary: Get the signers' CAs
      security: []
      responses:
        "200": {$ref: "#/components/responses/Certificates"}
        default: {$ref: "#/components/responses/Error"}
  /v3/OS-SIMPLE-CERT/certificates:
    get:
      operationId: getSigners
      tags: [signed]
      summary: Get the signers' certificates
      security: []
      responses:
        "200": {$ref: "#/components/responses/Certificates"}
        default: {$ref: "#/components/responses/Error"}
  /v2.0/certificates/signing:
    get:
      operationId: getSignersV2
      tags: [signed]
      summary: Get the signers' certificates
      security: []
      responses:
        "200": {$ref: "#/components/responses/Certificates"}
        default: {$ref: "#/components/responses/Error"}
  /v3/auth/tokens/OS-PKI/revoked:
    get:
      operationId: listRevoked
      tags: [signed]
      summary: List the revoked tokens
      parameters:
        - {name: "audit_id_only", in: query, description: Leaves the list unsigned, schema: {type: string}}
      responses:
        "200": {description: The list; signed if there is a key, content: {application/json: {schema: {$ref: "#/components/schemas/Revocations"}}}}
        default: {$ref: "#/components/responses/Error"}
  /v2.0/tokens/revoked:
    get:
      operationId: listRevokedV2
      tags: [signed]
      summary: List the revoked tokens
      parameters:
        - {name: "audit_id_only", in: query, description: Leaves the list unsigned, schema: {type: string}}
      responses:
        "200": {description: The list; signed if there is a key, content: {application/json: {schema: {$ref: "#/components/schemas/Revocations"}}}}
        default: {$ref: "#/components/responses/Error"}
  /v3/messages/verify:
    post:
      operationId: verifyMessage
      tags: [signed]
      summary: Verify a signed message and its signer's right
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/Message"}}}}
      responses:
        "200": {description: The verdict, content: {application/json: {schema: {$ref: "#/components/schemas/MessageVerdict"}}}}
        default: {$ref: "#/components/responses/Error"}
  /v3/OS-FEDERATION/identity_providers:
    get:
      operationId: listProviders
      tags: [directory]
      summary: List the identity providers
      parameters:
        - {name: "id", in: query, description: Only this one, schema: {type: string}}
        - {name: "enabled", in: query, description: Only those enabled or with false the others, schema: {type: string}}
      responses:
        "200": {description: The list, content: {application/json: {schema: {type: object, required: [identity_providers, links], properties: {identity_providers: {type: array, items: {$ref: "#/components/schemas/Provider"}}, links: {$ref: "#/components/schemas/Links"}}}}}}
        default: {$ref: "#/components/responses/Error"}
  /v3/OS-FEDERATION/identity_providers/{idp_id}:
    parameters: [{$ref: "#/components/parameters/idp_id"}]
    get:
      operationId: getProvider
      tags: [directory]
      summary: Get an identity provider
      responses:
        "200": {description: The record, content: {application/json: {schema: {$ref: "#/components/schemas/ProviderBody"}}}}
        default: {$ref: "#/components/responses/Error"}
    put:
      operationId: createProvider
      tags: [directory]
      summary: Create an identity provider
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/ProviderBody"}}}}
      responses:
        "201": {description: The record, content: {application/json: {schema: {$ref: "#/components/schemas/ProviderBody"}}}}
        default: {$ref: "#/components/responses/Error"}
    patch:
      operationId: updateProvider
      tags: [directory]
      summary: Change the fields given
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/ProviderBody"}}}}
      responses:
        "200": {description: The record, content: {application/json: {schema: {$ref: "#/components/schemas/ProviderBody"}}}}
        default: {$ref: "#/components/responses/Error"}
    delete:
      operationId: deleteProvider
      tags: [directory]
      summary: Delete an identity provider
      responses:
        "204": {description: Deleted}
        default: {$ref: "#/components/responses/Error"}
  /v3/OS-FEDERATION/identity_providers/{idp_id}/protocols:
    parameters: [{$ref: "#/components/parameters/idp_id"}]
    get:
      operationId: listProtocols
      tags: [directory]
      summary: List the protocols
      responses:
        "200": {description: The list, content: {application/json: {schema: {type: object, required: [protocols, links], properties: {protocols: {type: array, items: {$ref: "#/components/schemas/Protocol"}}, links: {$ref: "#/components/schemas/Links"}}}}}}
        default: {$ref: "#/components/responses/Error"}
  /v3/OS-FEDERATION/identity_providers/{idp_id}/protocols/{protocol_id}:
    parameters: [{$ref: "#/components/parameters/idp_id"}, {$ref: "#/components/parameters/protocol_id"}]
    get:
      operationId: getProtocol
      tags: [directory]
      summary: Get a protocol
      responses:
        "200": {description: The record, content: {application/json: {schema: {$ref: "#/components/schemas/ProtocolBody"}}}}
        default: {$ref: "#/components/responses/Error"}
    put:
      operationId: createProtocol
      tags: [directory]
      summary: Create a protocol
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/ProtocolBody"}}}}
      responses:
        "201": {description: The record, content: {application/json: {schema: {$ref: "#/components/schemas/ProtocolBody"}}}}
        default: {$ref: "#/components/responses/Error"}
    patch:
      operationId: updateProtocol
      tags: [directory]
      summary: Change the fields given
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/ProtocolBody"}}}}
      responses:
        "200": {description: The record, content: {application/json: {schema: {$ref: "#/components/schemas/ProtocolBody"}}}}
        default: {$ref: "#/components/responses/Error"}
    delete:
      operationId: deleteProtocol
      tags: [directory]
      summary: Delete a protocol
      responses:
        "204": {description: Deleted}
        default: {$ref: "#/components/responses/Error"}
  /v3/OS-FEDERATION/mappings:
    get:
      operationId: listMappings
      tags: [directory]
      summary: List the mappings
      responses:
        "200": {description: The list, content: {application/json: {schema: {type: object, required: [mappings, links], properties: {mappings: {type: array, items: {$ref: "#/components/schemas/Mapping"}}, links: {$ref: "#/components/schemas/Links"}}}}}}
        default: {$ref: "#/components/responses/Error"}
  /v3/OS-FEDERATION/mappings/{mapping_id}:
    parameters: [{$ref: "#/components/parameters/mapping_id"}]
    get:
      operationId: getMapping
      tags: [directory]
      summary: Get a mapping
      responses:
        "200": {description: The record, content: {application/json: {schema: {$ref: "#/components/schemas/MappingBody"}}}}
        default: {$ref: "#/components/responses/Error"}
    put:
      operationId: createMapping
      tags: [directory]
      summary: Create a mapping
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/MappingBody"}}}}
      responses:
        "201": {description: The record, content: {application/json: {schema: {$ref: "#/components/schemas/MappingBody"}}}}
        default: {$ref: "#/components/responses/Error"}
    patch:
      operationId: updateMapping
      tags: [directory]
      summary: Change the fields given
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/MappingBody"}}}}
      responses:
        "200": {description: The record, content: {application/json: {schema: {$ref: "#/components/schemas/MappingBody"}}}}
        default: {$ref: "#/components/responses/Error"}
    delete:
      operationId: deleteMapping
      tags: [directory]
      summary: Delete a mapping
      responses:
        "204": {description: Deleted}
        default: {$ref: "#/components/responses/Error"}
  /v3/role_assignments:
    get:
      operationId: listAssignments
      tags: [directory]
      summary: List the grants
      parameters:
        - {name: "user.id", in: query, description: A filter, schema: {type: string}}
        - {name: "group.id", in: query, description: A filter, schema: {type: string}}
        - {name: "role.id", in: query, description: A filter, schema: {type: string}}
        - {name: "scope.project.id", in: query, description: A filter, schema: {type: string}}
        - {name: "scope.domain.id", in: query, description: A filter, schema: {type: string}}
        - {name: "scope.system", in: query, description: A filter, schema: {type: string}}
        - {name: "scope.OS-INHERIT:inherited_to", in: query, description: A filter, schema: {type: string}}
        - {name: "effective", in: query, description: Expands groups and inheritance and implied roles, schema: {type: string}}
        - {name: "include_subtree", in: query, description: Adds the projects below, schema: {type: string}}
        - {name: "include_names", in: query, description: Adds names to ids, schema: {type: string}}
      responses:
        "200": {description: The list, content: {application/json: {schema: {type: object, required: [role_assignments, links], properties: {role_assignments: {type: array, items: {$ref: "#/components/schemas/Assignment"}}, links: {$ref: "#/components/schemas/Links"}}}}}}
        default: {$ref: "#/components/responses/Error"}
components:
  securitySchemes:
    bearer: {type: http, scheme: bearer}
    authToken: {type: apiKey, in: header, name: X-Auth-Token}
  parameters:
    SubjectToken: {name: X-Subject-Token, in: header, description: The token that is asked about, schema: {type: string}}
    idp_id: {name: idp_id, in: path, required: true, description: For a CA the SHA-256 of its name in hex, schema: {type: string}}
    protocol_id: {name: protocol_id, in: path, required: true, schema: {type: string}}
    mapping_id: {name: mapping_id, in: path, required: true, schema: {type: string}}
  responses:
    TextError:
      description: "400: a malformed question. 401: no caller. 403: not the caller's to ask. 413: over 1 MiB. 503: the directory is stale, or the policy failed."
      content: {text/plain: {schema: {type: string}}}
    Error:
      description: A refusal
      content:
        application/json:
          schema:
            type: object
            required: [error]
            properties:
              error: {type: object, required: [code, title, message], properties: {code: {type: integer}, title: {type: string}, message: {type: string}}}
    OAuthError:
      description: A refusal, as in RFC 6749 section 5.2
      content: {application/json: {schema: {type: object, required: [error, error_description], properties: {error: {type: string}, error_description: {type: string}}}}}
    Certificates: {description: Certificates in PEM, content: {application/x-pem-file: {schema: {type: string}}}}
  schemas:
    Name: {type: string, minLength: 1, maxLength: 4096}
    Properties: {type: object, additionalProperties: true, description: "In a one-line rule's target, nested keys are joined by dots, true reads as True, and a null or a list is missing"}
    Entity:
      description: A resource, or a subject, whose type is user and whose id is in the directory.
      type: object
      required: [type, id]
      properties: {type: {$ref: "#/components/schemas/Name"}, id: {$ref: "#/components/schemas/Name"}, properties: {$ref: "#/components/schemas/Properties"}}
    SoughtEntity:
      type: object
      required: [type]
      properties: {type: {$ref: "#/components/schemas/Name"}, properties: {$ref: "#/components/schemas/Properties"}}
    Action:
      type: object
      required: [name]
      properties: {name: {$ref: "#/components/schemas/Name"}, properties: {$ref: "#/components/schemas/Properties"}}
    Context:
      description: At most one of these names the subject's scope. With none, it is the project_id of the resource's properties, or else the service's default_scope.
      type: object
      additionalProperties: true
      properties: {project_id: {type: string}, domain_id: {type: string}, system_scope: {type: string, enum: [all]}}
    QuestionParts:
      type: object
      properties:
        subject: {$ref: "#/components/schemas/Entity"}
        action: {$ref: "#/components/schemas/Action"}
        resource: {$ref: "#/components/schemas/Entity"}
        context: {$ref: "#/components/schemas/Context"}
    Question: {allOf: [{$ref: "#/components/schemas/QuestionParts"}, {required: [subject, action, resource]}]}
    Batch:
      description: A part that an item leaves out is taken whole from the top level. An item that fails is false, with context.error. One that is not the caller's to ask refuses the whole batch.
      allOf:
        - {$ref: "#/components/schemas/QuestionParts"}
        - properties:
            evaluations: {type: array, maxItems: 1000, items: {$ref: "#/components/schemas/QuestionParts"}}
            options:
              type: object
              properties: {evaluations_semantic: {type: string, enum: [execute_all, deny_on_first_deny, permit_on_first_permit]}}
    Explanation:
      type: object
      additionalProperties: false
      required: [reason]
      properties:
        code: {type: string, description: A reason code}
        reason: {type: string, description: For people; its wording may change}
        missing: {type: array, items: {type: string}, description: The keys for want of which the answer is unknown}
        error: {type: object, required: [status, message], properties: {status: {type: integer}, message: {type: string}}}
    Decision:
      type: object
      additionalProperties: false
      required: [decision]
      properties: {decision: {type: boolean}, context: {$ref: "#/components/schemas/Explanation"}}
    Decisions:
      type: object
      additionalProperties: false
      required: [evaluations]
      properties: {evaluations: {type: array, items: {$ref: "#/components/schemas/Decision"}}}
    Page:
      type: object
      properties:
        token: {type: string, description: The next_token of the last page}
        limit: {type: integer, minimum: 0, description: "0, none and more than 1000 mean 1000"}
    SubjectSearch:
      type: object
      required: [subject, action, resource]
      properties:
        subject: {$ref: "#/components/schemas/SoughtEntity"}
        action: {$ref: "#/components/schemas/Action"}
        resource: {$ref: "#/components/schemas/Entity"}
        context: {$ref: "#/components/schemas/Context"}
        page: {$ref: "#/components/schemas/Page"}
    ResourceSearch:
      type: object
      required: [subject, action, resource]
      properties:
        subject: {$ref: "#/components/schemas/Entity"}
        action: {$ref: "#/components/schemas/Action"}
        resource: {$ref: "#/components/schemas/SoughtEntity"}
        context: {$ref: "#/components/schemas/Context"}
        page: {$ref: "#/components/schemas/Page"}
    ActionSearch:
      type: object
      required: [subject, resource]
      properties:
        subject: {$ref: "#/components/schemas/Entity"}
        resource: {$ref: "#/components/schemas/Entity"}
        context: {$ref: "#/components/schemas/Context"}
        page: {$ref: "#/components/schemas/Page"}
    Results:
      description: Its context says if a candidate came out unknown.
      type: object
      additionalProperties: false
      required: [page, results]
      properties:
        page: {type: object, required: [next_token, count], properties: {next_token: {type: string, description: Empty on the last page}, count: {type: integer}}}
        context: {$ref: "#/components/schemas/Explanation"}
        results: {type: array, items: {oneOf: [{$ref: "#/components/schemas/Entity"}, {$ref: "#/components/schemas/Action"}]}}
    DecisionMetadata:
      type: object
      additionalProperties: {type: string}
      required: [policy_decision_point, access_evaluation_endpoint, access_evaluations_endpoint, search_subject_endpoint, search_resource_endpoint, search_action_endpoint]
    Version: {type: object, required: [id, status, links], properties: {id: {type: string}, status: {type: string}, links: {type: array, items: {$ref: "#/components/schemas/Links"}}}}
    TokenRequest:
      type: object
      required: [grant_type]
      properties:
        grant_type: {type: string, enum: [client_credentials]}
        client_id: {type: string, nullable: true, description: The id of the certificate's user; here or in Basic}
        scope: {type: string, nullable: true, description: "project:ID, domain:ID or system:all. Default: the user's default project"}
    TokenForm: {type: object, required: [token], properties: {token: {type: string}, client_id: {type: string, nullable: true}}}
    IssuedToken:
      type: object
      additionalProperties: false
      required: [access_token, token_type, expires_in, scope]
      properties: {access_token: {type: string}, token_type: {type: string, enum: [Bearer]}, expires_in: {type: integer}, scope: {type: string}}
    Named: {type: object, required: [id], properties: {id: {type: string}, name: {type: string}, domain: {type: object, properties: {id: {type: string}, name: {type: string}}}}}
    Token:
      description: The certificate's thumbprint is under OS-OAUTH2, and in Keystone's encoding under oauth2_credential if the whole certificate was seen.
      type: object
      required: [methods, user, audit_ids, issued_at, expires_at]
      properties:
        methods: {type: array, items: {type: string}}
        audit_ids: {type: array, items: {type: string}}
        issued_at: {type: string, format: date-time}
        expires_at: {type: string, format: date-time}
        user: {$ref: "#/components/schemas/Named"}
        project: {$ref: "#/components/schemas/Named"}
        domain: {$ref: "#/components/schemas/Named"}
        system: {type: object}
        roles: {type: array, items: {$ref: "#/components/schemas/Named"}}
        catalog: {type: array, items: {type: object}}
    Revocations: {type: object, additionalProperties: false, properties: {signed: {type: string}, revoked: {type: array, items: {type: object}}}}
    Message:
      type: object
      additionalProperties: false
      required: [message]
      properties:
        message: {type: string, description: "PEM, S/MIME, or DER in base64"}
        content: {type: string, format: byte, description: What a detached signature signs}
        rule: {type: string}
        domain_id: {type: string}
        project_id: {type: string}
        system: {type: boolean}
    MessageVerdict:
      type: object
      additionalProperties: false
      required: [valid, reason, entitlement_checked]
      properties:
        valid: {type: boolean}
        reason: {type: string}
        entitlement_checked: {type: boolean}
        content: {type: string, format: byte}
        signer: {type: object, properties: {subject: {type: string}, issuer: {type: string}, user_id: {type: string}, roles: {type: array, items: {type: string}}}}
    Links: {type: object, additionalProperties: {type: string, nullable: true}}
    Provider:
      type: object
      additionalProperties: false
      properties:
        id: {type: string}
        domain_id: {type: string, nullable: true}
        enabled: {type: boolean}
        description: {type: string, nullable: true}
        remote_ids: {type: array, items: {type: string}}
        authorization_ttl: {type: integer, minimum: 0, nullable: true}
        links: {$ref: "#/components/schemas/OwnLinks"}
    Protocol:
      type: object
      additionalProperties: false
      properties: {id: {type: string}, idp_id: {type: string}, mapping_id: {type: string}, remote_id_attribute: {type: string, nullable: true}, links: {$ref: "#/components/schemas/OwnLinks"}}
    Mapping:
      type: object
      additionalProperties: false
      properties: {id: {type: string}, rules: {type: array, items: {type: object}}, schema_version: {type: string}, links: {$ref: "#/components/schemas/OwnLinks"}}
    OwnLinks: {type: object, readOnly: true, additionalProperties: {type: string}}
    ProviderBody: {type: object, required: [identity_provider], properties: {identity_provider: {$ref: "#/components/schemas/Provider"}}}
    ProtocolBody: {type: object, required: [protocol], properties: {protocol: {$ref: "#/components/schemas/Protocol"}}}
    MappingBody: {type: object, required: [mapping], properties: {mapping: {$ref: "#/components/schemas/Mapping"}}}
    Assignment:
      type: object
      required: [role, scope, links]
      properties:
        role: {$ref: "#/components/schemas/Named"}
        user: {$ref: "#/components/schemas/Named"}
        group: {$ref: "#/components/schemas/Named"}
        scope: {type: object, properties: {project: {$ref: "#/components/schemas/Named"}, domain: {$ref: "#/components/schemas/Named"}, system: {type: object}, "OS-INHERIT:inherited_to": {type: string}}}
        links: {$ref: "#/components/schemas/Links"}
