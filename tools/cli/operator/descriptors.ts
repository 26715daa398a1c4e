import { readFileSync } from "node:fs";
import {
  createFileRegistry,
  type DescField,
  type DescMethod,
  type DescService,
  fromBinary,
} from "@bufbuild/protobuf";
import { FileDescriptorSetSchema } from "@bufbuild/protobuf/wkt";
import { packagePath } from "../../../lib/platform/package-path.js";

const PACKAGE = "mcxcast.v1";

// Field numbers of descriptor.proto, of which source locations are made.
const FILE_MESSAGE = 4;
const MESSAGE_FIELD = 2;
const MESSAGE_NESTED = 3;

const registry = createFileRegistry(
  fromBinary(FileDescriptorSetSchema, readFileSync(packagePath("dist/descriptors.binpb"))),
);

export function publicServices(): DescService[] {
  return [...registry.files]
    .filter((file) => file.proto.package === PACKAGE)
    .flatMap((file) => file.services);
}

/** The RPC named like `BearerService/GetBearer`. */
export function methodOf(rpc: string): DescMethod {
  const [service, name] = rpc.split("/");
  const method = registry.getService(`${PACKAGE}.${service}`)?.methods.find((entry) => entry.name === name);
  if (!method) throw new Error(`the protos have no RPC ${rpc}`);
  return method;
}

/** The comment above a field in its proto, on one line. */
export function commentOf(field: DescField): string {
  const { file } = field.parent;
  const path = [MESSAGE_FIELD, field.parent.proto.field.indexOf(field.proto)];
  let message = field.parent;
  for (; message.parent; message = message.parent) {
    path.unshift(MESSAGE_NESTED, message.parent.proto.nestedType.indexOf(message.proto));
  }
  const wanted = [FILE_MESSAGE, file.proto.messageType.indexOf(message.proto), ...path].join();
  const location = file.proto.sourceCodeInfo?.location.find(
    (entry) => entry.leadingComments && entry.path.join() === wanted,
  );
  return location?.leadingComments.replace(/\s+/g, " ").trim() ?? "";
}

export function isOutputOnly(field: DescField): boolean {
  return commentOf(field).includes("Output only.");
}

/** Whether a field holds messages of ours, rather than plain values, durations or times. */
export function hasFields(field: DescField): boolean {
  return field.message?.file.proto.package === PACKAGE;
}
