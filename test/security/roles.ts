import { readFileSync } from "node:fs";
import { fromBinary } from "@bufbuild/protobuf";
import { FileDescriptorSetSchema } from "@bufbuild/protobuf/wkt";
import { type Client, Metadata, status } from "@grpc/grpc-js";
import type { Role } from "../../lib/platform/grpc/roles.js";

export const TOKENS: Record<Role, string> = {
  viewer: "the token of a viewer",
  "call-control": "the token of call control",
  operator: "the token of an operator",
};

const CALL_CONTROL =
  /^((Create|Update|Delete)(Session|Member|User)|(Create|Delete)Subscription|ReportListening|ReannounceUser|(Import|Rotate|Revoke|Delete)Key)$/;

/** The policy of docs/security.md. A new RPC that changes anything is the operator's until listed here. */
export function leastRole(method: string): Role {
  if (/^(Get|List|Watch)[A-Z]/.test(method)) return "viewer";
  return CALL_CONTROL.test(method) ? "call-control" : "operator";
}

/** Every RPC of the public API, as the protos declare them. */
export function publicMethods(): { service: string; method: string }[] {
  const { file } = fromBinary(FileDescriptorSetSchema, readFileSync("dist/descriptors.binpb"));
  return file
    .filter((proto) => proto.package === "mcxcast.v1")
    .flatMap((proto) => proto.service)
    .flatMap(({ name, method }) =>
      method.map((rpc) => ({ service: `mcxcast.v1.${name}`, method: rpc.name })),
    );
}

/**
 * Calls with a request that cannot be decoded. A caller who is let in gets INVALID_ARGUMENT, so nothing
 * changes and no stream stays open.
 */
export function knock(client: Client, path: string, token: string | undefined): Promise<string> {
  const metadata = new Metadata();
  if (token !== undefined) metadata.set("authorization", `Bearer ${token}`);
  const same = (bytes: Buffer) => bytes;
  return new Promise((resolve) => {
    client.makeUnaryRequest(path, same, same, Buffer.of(0xff), metadata, (error) =>
      resolve(status[error?.code ?? status.OK]),
    );
  });
}
