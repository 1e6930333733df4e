// An MCP server from the official SDK. It knows nothing of OAuth, and checks Host as the SDK does by default.
// Usage: node mcp.js PORT
import { createMcpExpressApp } from "@modelcontextprotocol/sdk/server/express.js";
import { McpServer } from "@modelcontextprotocol/sdk/server/mcp.js";
import { StreamableHTTPServerTransport } from "@modelcontextprotocol/sdk/server/streamableHttp.js";

const app = createMcpExpressApp();
app.post("/mcp{/:rest}", async (request, response) => {
  const server = new McpServer({ name: "orders", version: "1.0.0" });
  server.registerTool("whoami", {}, ({ requestInfo: { headers } }) => {
    const seen = [headers["x-forwarded-user"], headers["x-auth-scopes"], headers.authorization ?? null];
    return { content: [{ type: "text", text: JSON.stringify(seen) }] };
  });
  const transport = new StreamableHTTPServerTransport({ sessionIdGenerator: undefined });
  await server.connect(transport);
  await transport.handleRequest(request, response, request.body);
});
app.get("/mcp{/:rest}", (_, response) => response.sendStatus(405));
app.listen(Number(process.argv[2]), "127.0.0.1");
