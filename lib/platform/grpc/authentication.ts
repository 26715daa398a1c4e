import { createHash } from "node:crypto";
import type { ServerUnaryCall } from "@grpc/grpc-js";
import { MbmsError } from "../../protocol/errors.js";
import type { SharedSettings } from "../config/shared.js";
import type { Caller } from "./handlers.js";

export type Credentials = Pick<ServerUnaryCall<unknown, unknown>, "metadata" | "getAuthContext">;

/** Returns the function that tells who is calling. A token, if one is sent, counts before a certificate. */
export function authenticator({
  tokens,
  certificates,
}: SharedSettings["grpc"]): (call: Credentials) => Caller {
  if (tokens.length + certificates.length === 0) return () => ({ name: "anonymous", role: "operator" });
  // Looked up by digest, so that the time taken says nothing about a token.
  const digest = (token: string) => createHash("sha256").update(token).digest("hex");
  const byToken = new Map(tokens.map(({ name, role, token }) => [digest(token.reveal()), { name, role }]));
  const byName = new Map(certificates.map(({ commonName: name, role }) => [name, { name, role }]));

  return (call) => {
    const [header] = call.metadata.get("authorization");
    if (header !== undefined) {
      const token = /^Bearer +(.+)$/i.exec(header.toString())?.[1] ?? "";
      return byToken.get(digest(token)) ?? refuse("the token is not one of grpc.tokens");
    }
    // The TLS handshake has verified any certificate that gets this far.
    const name = call.getAuthContext().sslPeerCertificate?.subject.CN;
    if (typeof name !== "string") return refuse("this API needs a token or a client certificate");
    return (
      byName.get(name) ?? refuse(`the certificate of ${JSON.stringify(name)} is not in grpc.certificates`)
    );
  };
}

function refuse(message: string): never {
  throw new MbmsError("CALLER_UNAUTHENTICATED", message);
}
