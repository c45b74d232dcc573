# Envoy at the edge: it terminates mutual TLS, asks keyway, and forwards.
#
#   client --TLS--> :8443 Envoy --> :8080 backend
#                         '--> :9191 keyway
#
# Run `envoy -c edge.yaml` in a folder that holds server.pem, server.key and
# ca.pem, the CAs of your clients. Listen on 0.0.0.0 to serve other machines.
static_resources:
  listeners:
    - name: edge
      address:
        socket_address: {address: 127.0.0.1, port_value: 8443}
      filter_chains:
        - transport_socket:
            name: envoy.transport_sockets.tls
            typed_config:
              "@type": type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.DownstreamTlsContext
              # A certificate that is presented must verify. A caller without
              # one is left to keyway, for public routes and bearer tokens.
              require_client_certificate: false
              common_tls_context:
                alpn_protocols: [h2, http/1.1]
                tls_certificates:
                  - certificate_chain: {filename: server.pem}
                    private_key: {filename: server.key}
                validation_context:
                  trusted_ca: {filename: ca.pem}
          filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: edge
                use_remote_address: true
                # Drop the client's own X-Forwarded-Client-Cert. Send only the
                # certificate: Envoy does not quote the URI and DNS fields.
                forward_client_cert_details: SANITIZE_SET
                set_current_client_cert_details: {cert: true}
                # X_Roles and X-Roles are one header to a WSGI or CGI backend.
                common_http_protocol_options: {headers_with_underscores_action: REJECT_REQUEST}
                # keyway and the backend get the same, normalised path, since some frameworks
                # match without decoding. %2F is kept: keyway refuses it unless the service allows it.
                normalize_path: true
                merge_slashes: true
                path_with_escaped_slashes_action: KEEP_UNCHANGED
                request_headers_timeout: 10s
                access_log:
                  - name: envoy.access_loggers.stdout
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.access_loggers.stream.v3.StdoutAccessLog
                      log_format:
                        json_format:
                          time: "%START_TIME%"
                          request_id: "%REQ(X-REQUEST-ID)%"
                          method: "%REQ(:METHOD)%"
                          path: "%PATH(NQ)%"
                          user_agent: "%REQ(USER-AGENT)%"
                          status: "%RESPONSE_CODE%"
                          details: "%RESPONSE_CODE_DETAILS%"
                          keyway: "%DYNAMIC_METADATA(envoy.filters.http.ext_authz)%"
                # Envoy picks a route before it asks keyway, so no route may see a client's
                # identity headers. Add a service's own `headers` here. X-Project-* and
                # X-Domain-* stay, since they ask for a scope: do not route on them. Nor set
                # clear_route_cache, which can move an allowed request to another service.
                early_header_mutation_extensions:
                  - name: identity
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.http.early_header_mutation.header_mutation.v3.HeaderMutation
                      mutations: [
                        {remove: x-identity-status}, {remove: x-roles}, {remove: x-role}, {remove: x-user-id},
                        {remove: x-user-name}, {remove: x-user}, {remove: x-user-domain-id},
                        {remove: x-user-domain-name}, {remove: x-is-admin-project}, {remove: x-tenant-id},
                        {remove: x-tenant-name}, {remove: x-tenant}, {remove: x-service-catalog},
                        {remove: x-service-identity-status}, {remove: x-service-roles},
                        {remove: x-service-user-id}, {remove: x-service-user-name},
                        {remove: x-service-user-domain-id}, {remove: x-service-user-domain-name},
                        {remove: x-service-project-id}, {remove: x-service-project-name},
                        {remove: x-service-project-domain-id}, {remove: x-service-project-domain-name},
                        {remove: x-service-domain-id}, {remove: x-service-domain-name}
                      ]
                # keyway ignores the port and a trailing dot of a host, so routes must too.
                strip_trailing_host_dot: true
                route_config:
                  ignore_port_in_host_matching: true
                  virtual_hosts:
                    - name: all
                      domains: ["*"]
                      routes:
                        - match: {prefix: /}
                          route: {cluster: backend}
                http_filters:
                  - name: envoy.filters.http.ext_authz
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthz
                      transport_api_version: V3
                      # The default time-out, 200ms, is too short to ask a token's issuer.
                      grpc_service:
                        envoy_grpc: {cluster_name: keyway}
                        timeout: 2s
                      # Without an answer, a request would reach the backend
                      # with whatever identity headers its client wrote.
                      failure_mode_allow: false
                      status_on_error: {code: ServiceUnavailable}
                      # Check the headers that keyway asks for.
                      validate_mutations: true
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
  clusters:
    - name: keyway
      load_assignment:
        cluster_name: keyway
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: {address: 127.0.0.1, port_value: 9191}
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config: {http2_protocol_options: {}}
    - name: backend
      load_assignment:
        cluster_name: backend
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: {address: 127.0.0.1, port_value: 8080}
overload_manager:
  resource_monitors:
    - name: envoy.resource_monitors.global_downstream_max_connections
      typed_config:
        "@type": type.googleapis.com/envoy.extensions.resource_monitors.downstream_connections.v3.DownstreamConnectionsConfig
        max_active_downstream_connections: 50000
