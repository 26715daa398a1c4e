import type { DescMethod, JsonObject } from "@bufbuild/protobuf";
import type { Command } from "commander";
import type { Definition, Method } from "../../../lib/platform/rpc.js";
import { note, print, printJson, safeText } from "../output.js";
import { allPages, type Connection } from "./connection.js";
import { methodOf } from "./descriptors.js";
import { buildRequest } from "./request.js";
import { resourceName } from "./resource-names.js";
import { formatResource, responseJson } from "./response.js";
import { API } from "./services.js";
import { TABLES } from "./tables.js";
import { withConnection } from "./target.js";
import type { Verb } from "./verbs.js";

export async function runVerb(verb: Verb, command: Command): Promise<void> {
  const method = methodOf(verb.rpc);
  const request = await buildRequest(verb, command);
  const encoded = await withConnection(command.opts(), (connection) => call(connection, method, request));
  const { nextPageToken, ...json } = responseJson(method.output, encoded);
  if (Array.isArray(json.unreachable) && json.unreachable.length > 0) {
    note(
      safeText(`Not listed, because their edge did not answer: ${(json.unreachable as string[]).join(", ")}`),
    );
  }
  if (command.getOptionValue("json")) return printJson(json);

  const table = TABLES[verb.view ?? method.name];
  if (table) showList(method, table(encoded), json);
  else if (method.output.fields.length > 0) print(formatResource(method.output, json));
  else note(safeText(`Deleted ${resourceName(verb.argument?.[1] ?? "", command.args)}.`));
}

function showList({ output }: DescMethod, table: string | undefined, json: JsonObject): void {
  if (table === undefined) return note(`No ${output.fields[0]?.name}.`);
  print(table);
  const { totalCount, confirmedCount, listeningCount } = json as Record<string, number | undefined>;
  if (totalCount) note(`${confirmedCount} of ${totalCount} confirmed, ${listeningCount} listening.`);
}

/** Returns the encoded response. Encoded pages put end to end are one message with all their items. */
async function call(connection: Connection, method: DescMethod, encoded: Buffer): Promise<Buffer> {
  const definition = (API as Readonly<Record<string, Definition>>)[method.parent.name] ?? {};
  const codec: Method | undefined = definition[method.localName];
  const send = connection.client(definition)[method.localName] as
    | ((request: unknown) => Promise<unknown>)
    | undefined;
  if (!codec || !send) throw new Error(`no client was generated for ${method.name}`);

  const request = codec.requestDeserialize(encoded) as object;
  if (!("pageToken" in request)) return codec.responseSerialize(await send(request));
  const read = (page: object) => send({ ...request, ...page }) as Promise<{ nextPageToken: string }>;
  return Buffer.concat(await allPages(read, (page) => [codec.responseSerialize(page)]));
}
