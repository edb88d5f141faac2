// Serves the app of docs/node.md, with more routes for the tests.

import { inspect } from "node:util";
import { currentTenant } from "tenantry";

import { app, db } from "./app.js";

app.post("/add", async (request, response) => {
  await db.query("INSERT INTO notes (text) VALUES ($1)", [request.body.text]);
  const { rows } = await db.query("SELECT text FROM notes");
  response.json({ notes: rows.map((row) => row.text), pid: process.pid });
});

app.get("/failing", async () => {
  const client = await db.connect();
  await client.query("BEGIN; INSERT INTO notes (text) VALUES ('rolled back')");
  throw new RangeError("as asked, with the client still out");
});

// What an error tracker would see.
app.get("/recorded", (request, response) => {
  response.json(inspect([request.headers, request.headersDistinct, request.rawHeaders, currentTenant(), db]));
});

app.use((error, request, response, next) =>
  response.headersSent ? next(error) : response.status(500).json({ error: error.name }),
);

const server = app.listen(0, "127.0.0.1", () => console.log(`on http://127.0.0.1:${server.address().port}`));
