// Gets DPoP-bound tokens from provider.js with the npm package oauth4webapi, and uses them well and badly.
// Usage: node dpop_client.js ISSUER RESOURCE PUBLIC_URL [URL_OF_ANOTHER_REPLICA]
import assert from "node:assert/strict";
import * as oauth from "oauth4webapi";

const [issuer, resource, app, replica = app] = process.argv.slice(2);
const plainHttp = { [oauth.allowInsecureRequests]: true };
const server = await oauth.processDiscoveryResponse(new URL(issuer), await oauth.discoveryRequest(new URL(issuer), plainHttp));
const client = { client_id: "job" };

async function tokenFor(DPoP) {
  const secret = oauth.ClientSecretPost("secret");
  const response = await oauth.clientCredentialsGrantRequest(server, client, secret, { resource, scope: "read" }, { ...plainHttp, DPoP });
  const answer = await oauth.processClientCredentialsResponse(server, client, response);
  assert.equal(answer.token_type, DPoP ? "dpop" : "bearer");
  return answer.access_token;
}

/** Gives the status, the challenge's scheme and error as the library reads them, and the headers that were sent. */
async function call(token, DPoP, method, path) {
  let sent;
  const send = (url, options) => {
    sent = options.headers;
    return fetch(url, options);
  };
  const options = { ...plainHttp, DPoP, [oauth.customFetch]: send };
  try {
    const response = await oauth.protectedResourceRequest(token, method, new URL(app + path), undefined, undefined, options);
    return { outcome: [response.status, (await response.json())["x-forwarded-user"]], sent };
  } catch (error) {
    if (!(error instanceof oauth.WWWAuthenticateChallengeError)) throw error;
    return { outcome: [error.status, error.cause[0].scheme, error.cause[0].parameters.error], sent };
  }
}

const served = [200, "op:job"];
const thief = oauth.DPoP(client, await oauth.generateKeyPair("ES256"));
for (const algorithm of ["ES256", "ES384", "ES512", "RS256", "PS256", "EdDSA"]) {
  const holder = oauth.DPoP(client, await oauth.generateKeyPair(algorithm), {
    // The provider knows Ed25519 by its older name alone.
    [oauth.modifyAssertion]: (header, payload) => {
      if (header.alg === "Ed25519" && payload.htu === server.token_endpoint) header.alg = "EdDSA";
    },
  });
  const token = await tokenFor(holder);
  for (const [method, path] of [["GET", "/"], ["POST", "/orders?page=2"], ["DELETE", "/orders/caf%c3%a9"]]) {
    const { outcome, sent } = await call(token, holder, method, path);
    assert.deepEqual(outcome, served, `${algorithm} ${method} ${path}`);
    for (const url of [app, replica]) assert.equal((await fetch(url + path, { method, headers: sent })).status, 401, "a replay");
  }
  assert.deepEqual((await call(token, thief, "GET", "/")).outcome, [401, "dpop", "invalid_dpop_proof"]);
  assert.deepEqual((await call(token, undefined, "GET", "/")).outcome, [401, "bearer", "invalid_token"]);
}

const unbound = await tokenFor(undefined);
assert.deepEqual((await call(unbound, undefined, "GET", "/")).outcome, served);
assert.deepEqual((await call(unbound, thief, "GET", "/")).outcome, [401, "dpop", "invalid_token"]);
