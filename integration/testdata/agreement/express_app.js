// The agreement test's API in Express, which ignores case and a trailing slash,
// inflates bodies and reads key[] as key. Of several values, this takes the last.
const express = require("express");

const app = express();
app.set("query parser", "extended");
app.use(express.json(), express.urlencoded({ extended: true }));

const last = (value) => (Array.isArray(value) ? value.at(-1) : value);
const mapped = (object, change) => Object.fromEntries(Object.entries(object ?? {}).map(([key, value]) => [key, change(value)]));
const ascii = (text) => text.replace(/[^ -~]/g, (c) => "\\u" + c.charCodeAt(0).toString(16).padStart(4, "0"));

for (const { method, path, handler } of JSON.parse(process.argv[3])) {
  const pattern = path.replace(/:/g, "\\:").replace("{rest...}", "*rest").replace(/\{(\w+)\}/g, ':"$1"');
  app[method.toLowerCase()](pattern, (request, response) => {
    const values = mapped(request.params, (value) => [value].flat().join("/"));
    const body = request.is("urlencoded") ? mapped(request.body, last) : mapped(request.body, (value) => value);
    response.set("X-Understood", ascii(JSON.stringify({ handler, values, query: mapped(request.query, last), body }))).end();
  });
}
app.use((error, _request, response, _next) => response.status(error.status ?? 500).end());
app.listen(Number(process.argv[2]), "127.0.0.1");
