// oidc-provider at Keycloak's paths and with its claims, serving the realm file that Keycloak would import.
import { generateKeyPairSync } from "node:crypto";
import { readFileSync } from "node:fs";
import { createServer } from "node:http";
import { text } from "node:stream/consumers";
import Provider from "oidc-provider";

const realm = JSON.parse(readFileSync("/opt/keycloak/data/import/acme-realm.json", "utf8"));
const base = `/realms/${realm.realm}`;
const endpoint = (name) => `/protocol/openid-connect/${name}`;
const inRealm = (id) => realm.clients.find((client) => client.clientId === id);
const audienceOf = (id) => inRealm(id).protocolMappers?.[0].config["included.custom.audience"];
const { privateKey } = generateKeyPairSync("rsa", { modulusLength: 2048 });

const provider = new Provider(process.env.KC_HOSTNAME + base, {
  clients: realm.clients.map((client) => ({
    client_id: client.clientId,
    client_secret: client.secret,
    redirect_uris: client.redirectUris ?? [],
    response_types: client.serviceAccountsEnabled ? [] : ["code"],
    grant_types: [client.serviceAccountsEnabled ? "client_credentials" : "authorization_code"],
  })),
  jwks: { keys: [{ ...privateKey.export({ format: "jwk" }), kid: "1" }] },
  cookies: { keys: ["test"] },
  routes: { authorization: endpoint("auth"), token: endpoint("token"), jwks: endpoint("certs") },
  claims: { email: ["email", "email_verified"], profile: ["name"] },
  conformIdTokenClaims: false,
  findAccount: (_, sub) => {
    const user = realm.users.find(({ username }) => username === sub);
    return { accountId: sub, claims: () => ({ sub, email: user.email, email_verified: user.emailVerified }) };
  },
  extraTokenClaims: () => ({ typ: "Bearer", realm_access: { roles: ["default-roles-acme"] } }),
  features: {
    devInteractions: { enabled: false },
    clientCredentials: { enabled: true },
    resourceIndicators: {
      defaultResource: (_, client) => (audienceOf(client.clientId) ? "urn:api" : undefined),
      getResourceServerInfo: (_, __, { clientId }) => ({ scope: "", audience: audienceOf(clientId), accessTokenFormat: "jwt" }),
    },
  },
});

async function signIn(request, response) {
  const { params } = await provider.interactionDetails(request, response);
  const form = new URLSearchParams(await text(request));
  const user = realm.users.find(({ username }) => username === form.get("username"));
  if (user?.credentials[0].value !== form.get("password")) return response.end(request.url);
  const grant = new provider.Grant({ accountId: user.username, clientId: params.client_id });
  grant.addOIDCScope(params.scope);
  const result = { login: { accountId: user.username }, consent: { grantId: await grant.save() } };
  return provider.interactionFinished(request, response, result);
}

createServer((request, response) => {
  if (request.url.startsWith("/interaction/")) return signIn(request, response);
  request.originalUrl = request.url;
  request.url = request.url.slice(base.length);
  return provider.callback()(request, response);
}).listen(8080);
process.on("SIGTERM", () => process.exit());
