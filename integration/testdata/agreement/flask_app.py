"""The agreement test's API in Flask, which decodes %2F and ignores a trailing slash."""
import json
import logging
import sys
from typing import Any, Callable

from flask import Flask, Response, request

app = Flask(__name__, static_folder=None)
app.url_map.strict_slashes = False


def handle(method: str, pattern: str, handler: str) -> None:
    def view(**values: str) -> Response:
        body = request.form.to_dict() or request.get_json(force=True, silent=True)
        understood = {"handler": handler, "values": values, "query": request.args.to_dict(), "body": body if isinstance(body, dict) else {}}
        return Response(headers={"X-Understood": json.dumps(understood)})

    app.add_url_rule(pattern, method + pattern, view, methods=[method], provide_automatic_options=False)


def with_method_override(inner: Callable[..., Any]) -> Callable[..., Any]:
    def outer(environ: dict[str, Any], start: Callable[..., Any]) -> Any:
        environ["REQUEST_METHOD"] = environ.get("HTTP_X_HTTP_METHOD_OVERRIDE", environ["REQUEST_METHOD"]).upper()
        return inner(environ, start)

    return outer


for route in json.loads(sys.argv[2]):
    handle(route["method"], route["path"].replace("{rest...}", "<path:rest>").replace("{", "<").replace("}", ">"), route["handler"])
app.wsgi_app = with_method_override(app.wsgi_app)
logging.getLogger("werkzeug").setLevel(logging.ERROR)
app.run("127.0.0.1", int(sys.argv[1]))
