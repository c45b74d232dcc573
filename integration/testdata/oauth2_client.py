"""Gets a token with keystoneauth1's mutual-TLS plugin and prints what a URL answers to it."""
import sys

from keystoneauth1 import loading, session

api, client_id, url = sys.argv[1:]
plugin = loading.get_plugin_loader("v3oauth2mtlsclientcredential").load_from_options(
    auth_url=api + "/v3", oauth2_endpoint=api + "/v3/OS-OAUTH2/token", oauth2_client_id=client_id)
client = session.Session(auth=plugin, cert=(client_id + ".pem", client_id + ".key"), verify="ca.pem")
print(client.get(url).text)
