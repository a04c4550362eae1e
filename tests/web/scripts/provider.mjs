// An OpenID provider on loopback. Any password is right, and sam is one of the support staff.

import Provider from "oidc-provider";

const [port, callback] = process.argv.slice(2);

const provider = new Provider(`http://127.0.0.1:${port}`, {
  clients: [{ client_id: "ccrt", client_secret: "a secret+/:", redirect_uris: [callback] }],
  pkce: { required: () => true },
  claims: { profile: ["preferred_username", "name"], roles: ["resource_access"] },
  findAccount: (_, name) => ({
    accountId: name,
    claims: () => ({
      sub: name,
      preferred_username: name,
      name: name.toUpperCase(),
      resource_access: { ccrt: { roles: name === "sam" ? ["support"] : [] }, another: { roles: ["admin"] } },
    }),
  }),
});

// Its own pages would load a font from the internet.
provider.use(async (context, next) => {
  await next();
  if (typeof context.body === "string") context.body = context.body.replace(/@import url\(.*?\);/, "");
});

provider.listen(Number(port), "127.0.0.1");
