import { isUtf8 } from "node:buffer";
import { MbmsError } from "../errors.js";
import { type AppField, encodeUnsigned, malformed } from "./app-packet.js";

/** A URI field has a length of one octet. */
export const MAX_URI_OCTETS = 255;

/** The value of the first field with one of these IDs, earlier IDs first. */
export function findField(fields: readonly AppField[], ...ids: readonly number[]): Buffer | undefined {
  for (const id of ids) {
    const field = fields.find((candidate) => candidate.id === id);
    if (field) return field.value;
  }
  return undefined;
}

/** A number at the start of a value. What follows is spare, or belongs to a later release. */
export function readUnsigned(value: Buffer | undefined, octets: number): number | undefined {
  return value && value.length >= octets ? value.readUIntBE(0, octets) : undefined;
}

/** Some senders count their padding into the length, so trailing zeros are not part of the text. */
export function readText(value: Buffer | undefined): string | undefined {
  if (!value) return undefined;
  let end = value.length;
  while (end > 0 && value[end - 1] === 0) end--;
  return end > 0 ? value.toString("utf8", 0, end) : undefined;
}

export function readGroupId(value: Buffer | undefined): string {
  const groupId = readText(value);
  if (!value || groupId === undefined) throw malformed("message has no Group ID field");
  if (!isUtf8(value)) throw malformed("Group ID is not UTF-8");
  return groupId;
}

/** The field, or none if there is no value; made to be spread into a list. */
export function uriField(id: number, uri: string | undefined): AppField[] {
  if (uri === undefined) return [];
  const value = Buffer.from(uri);
  if (value.length === 0) throw new MbmsError("RTCP_INVALID", `the URI of field ${id} is empty`);
  if (value.length > MAX_URI_OCTETS) {
    const start = JSON.stringify(uri.slice(0, 40));
    throw new MbmsError(
      "RTCP_FIELD_TOO_LARGE",
      `the URI that starts with ${start} has ${value.length} octets, at most ${MAX_URI_OCTETS} fit`,
    );
  }
  return [{ id, value }];
}

export function numberField(
  id: number,
  value: number | boolean | undefined,
  octets: number,
  spare = 0,
): AppField[] {
  return value === undefined
    ? []
    : [{ id, value: encodeUnsigned(`field ${id}`, Number(value), octets, spare) }];
}
