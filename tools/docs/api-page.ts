import { readFileSync } from "node:fs";
import { status } from "@grpc/grpc-js";
import {
  createFileRegistry,
  type DescEnum,
  type DescField,
  type DescFile,
  type DescMessage,
  type DescService,
  fromBinary,
  ScalarType,
} from "@bufbuild/protobuf";
import { FileDescriptorSetSchema } from "@bufbuild/protobuf/wkt";
import { STATUS_CODES } from "../../lib/platform/grpc/status.js";
import { packagePath } from "../../lib/platform/package-path.js";
import { defaultPorts, SERVED_BY } from "../../lib/platform/service/names.js";
import { REASON_KINDS } from "../../lib/protocol/errors.js";
import { code, heading, page, table } from "./markdown.js";
import type { Survey } from "./survey.js";

const PACKAGE = "mcxcast.v1";

/** Field numbers in descriptor.proto, of which a comment's path is made. */
const IN_FILE = { message: 4, enum: 5, service: 6 };
const IN_MESSAGE = { field: 2, message: 3, enum: 4, oneof: 8 };
const MEMBER = 2;

type CommentAt = (...path: number[]) => string;

const INTRODUCTION = `The API is gRPC, in the package \`${PACKAGE}\`. Every replica also serves gRPC health, which needs no role, and
reflection, which needs any. The npm package has the protos under \`mcxcast/proto/\` and a typed client;
[examples/call-control.js](../examples/call-control.js) uses it.

\`\`\`js
import { BearerServiceService, connectGrpc } from "mcxcast";

const api = connectGrpc(BearerServiceService, "127.0.0.1:7101");
console.log(await api.listBearers({}));
\`\`\`

| Topic | Rule |
| --- | --- |
| Roles | \`operator\` includes \`call-control\`, which includes \`viewer\`. A token goes in \`authorization: Bearer TOKEN\`. |
| Addresses | Text: \`192.0.2.1:5004\` or \`[2001:db8::1]:5004\`. |
| Resource IDs | 1 to 63 lower-case letters, digits and hyphens. |
| Pages | 100 items by default, 1000 at most. |
| Errors | Each has a \`google.rpc.ErrorInfo\` whose \`reason\`, such as \`BEARER_NOT_FOUND\`, is stable. After \`UNAVAILABLE\` the outcome is unknown: retry with the same \`request_id\`. |`;

export function apiPage(roles: Survey["roles"]): string {
  const set = fromBinary(FileDescriptorSetSchema, readFileSync(packagePath("dist/descriptors.binpb")));
  const files = [...createFileRegistry(set).files].filter(({ proto }) => proto.package === PACKAGE);
  files.sort((a, b) => (a.name < b.name ? -1 : 1));
  const codes = [...new Set(Object.values(STATUS_CODES))].map((value) => [
    code(status[value]),
    REASON_KINDS.filter((kind) => STATUS_CODES[kind] === value)
      .map((kind) => code(`_${kind}`))
      .join(", "),
  ]);
  return page([
    heading("API", "proto/mcxcast/v1"),
    INTRODUCTION,
    table(["Status", "For a reason that ends in"], codes),
    "## Services",
    ...files.flatMap((file) =>
      file.services.flatMap((service, index) =>
        describeService(service, roles, comments(file, IN_FILE.service, index)),
      ),
    ),
    "## Messages and enums",
    ...files.flatMap((file) => [
      ...file.messages.flatMap((message, index) =>
        describeMessage(message, comments(file, IN_FILE.message, index)),
      ),
      ...file.enums.flatMap((values, index) => describeEnum(values, comments(file, IN_FILE.enum, index))),
    ]),
  ]);
}

function comments(file: DescFile, ...root: number[]): CommentAt {
  return (...rest) => {
    const wanted = [...root, ...rest].join();
    const location = file.proto.sourceCodeInfo?.location.find(({ path }) => path.join() === wanted);
    return location?.leadingComments.replace(/^ /gm, "").trim() ?? "";
  };
}

function describeService(service: DescService, roles: Survey["roles"], commentAt: CommentAt): string[] {
  const server = SERVED_BY[service.typeName];
  const rows = service.methods.map(({ name, input, output, methodKind }, index) => {
    const role = roles[`/${service.typeName}/${name}`];
    if (!role) throw new Error(`no service serves ${service.typeName}/${name}`);
    const response = (methodKind === "unary" ? "" : "stream of ") + link(output);
    return [code(name), role, link(input), response, commentAt(MEMBER, index)];
  });
  const port = server ? ` Default port: ${defaultPorts(server).grpc}.` : "";
  return [
    `### ${service.name}`,
    commentAt() + port,
    table(["RPC", "Role", "Request", "Response", "Does"], rows),
  ];
}

function describeMessage(message: DescMessage, commentAt: CommentAt): string[] {
  const under =
    (kind: number, index: number): CommentAt =>
    (...rest) =>
      commentAt(kind, index, ...rest);
  const rows = message.fields.map((field, index) => {
    const oneof = field.oneof ? `One of ${code(field.oneof.name)}. ` : "";
    return [code(field.name), typeOf(field), oneof + commentAt(IN_MESSAGE.field, index)];
  });
  return [
    `### ${shortName(message)}`,
    commentAt(),
    ...message.oneofs.map(({ name }, index) => `${code(name)}: ${commentAt(IN_MESSAGE.oneof, index)}`),
    rows.length > 0 ? table(["Field", "Type", "Meaning"], rows) : "",
    // The entries of maps have an index too, but are not among `nestedMessages`.
    ...message.nestedMessages.flatMap((nested) =>
      describeMessage(nested, under(IN_MESSAGE.message, message.proto.nestedType.indexOf(nested.proto))),
    ),
    ...message.nestedEnums.flatMap((nested, index) => describeEnum(nested, under(IN_MESSAGE.enum, index))),
  ];
}

function describeEnum(values: DescEnum, commentAt: CommentAt): string[] {
  const rows = values.values.map(({ name }, index) => [code(name), commentAt(MEMBER, index)]);
  return [`### ${shortName(values)}`, commentAt(), table(["Value", "Meaning"], rows)];
}

function typeOf(field: DescField): string {
  const named = field.message ?? field.enum;
  const type = named ? link(named) : ScalarType[field.scalar ?? ScalarType.STRING].toLowerCase();
  return field.fieldKind === "list" || field.fieldKind === "map" ? `${field.fieldKind} of ${type}` : type;
}

function shortName({ typeName }: DescMessage | DescEnum): string {
  return typeName.replace(`${PACKAGE}.`, "").replace("google.protobuf.", "");
}

function link(type: DescMessage | DescEnum): string {
  const name = shortName(type);
  return type.typeName.startsWith(PACKAGE) ? `[${name}](#${name.toLowerCase().replaceAll(".", "")})` : name;
}
