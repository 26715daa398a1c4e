import type { ServiceKind } from "../service-kind.js";
import { type AppHeader, BEARER_ANNOUNCEMENT_SUBTYPE } from "./app-packet.js";
import { readText } from "./fields.js";
import { protocolOfName } from "./services.js";
import { currentFloorFieldId } from "./transmission-control.js";

type Describe = (value: number, bytes: Buffer) => string;

/** What a field is called, and how to show its value. */
export type FieldSpec = { readonly name: string } & (
  | { readonly shape: "text" | "ssrc" | "tmgi" | "bytes" }
  | { readonly shape: "number"; readonly octets: number; readonly describe: Describe | undefined }
  | { readonly shape: "subchannel"; readonly service: ServiceKind }
);

type FieldTable = Readonly<Record<number, FieldSpec>>;

const text = (name: string): FieldSpec => ({ name, shape: "text" });
const ssrc = (name: string): FieldSpec => ({ name, shape: "ssrc" });
const bytes = (name: string): FieldSpec => ({ name, shape: "bytes" });
const number = (name: string, octets: number, describe?: Describe): FieldSpec => ({
  name,
  shape: "number",
  octets,
  describe,
});
const choice = (name: string, octets: number, ...meanings: string[]): FieldSpec =>
  number(name, octets, (value) => `${meanings[value] ?? "reserved"} (${value})`);

/** Meanings from the highest bit down. */
const flags = (name: string, meanings: readonly string[]): FieldSpec =>
  number(name, 2, (value) => {
    const set = meanings.filter((_, bit) => value & (0x8000 >> bit));
    return `${set.join(", ") || "none"} (0x${value.toString(16).padStart(4, "0")})`;
  });

const CALL_TYPES = ["normal", "broadcast", "system", "emergency", "imminent peril"];

const SHARED: FieldTable = {
  1: number("Duration", 2, (seconds) => `${seconds} s`),
  2: number("Reject Cause", 2, (cause, value) => `${cause} ${readText(value.subarray(2)) ?? ""}`.trimEnd()),
  3: number("Queue Info", 1, (position, value) => `position ${position}, priority ${value[1] ?? "missing"}`),
  5: choice("Permission to Request", 2, "no", "yes"),
  6: text("User ID"),
  7: number("Queue Size", 2),
  8: number("Message Sequence Number", 2),
  9: text("Queued User ID"),
  10: choice(
    "Source",
    2,
    "participant",
    "participating function",
    "controlling function",
    "non-controlling function",
  ),
  11: bytes("Track Info"),
  12: number("Message Type", 1),
  14: ssrc("Audio SSRC"),
};

const TRANSMISSION: Readonly<Record<ServiceKind, FieldTable>> = {
  // TS 24.581 §9.2.3.1.
  mcvideo: {
    ...SHARED,
    0: number("Transmission Priority", 1),
    4: text("Transmitting user"),
    13: flags("Transmission Indicator", CALL_TYPES),
    15: choice("Result", 2, "rejected", "granted"),
    16: text("Message Name"),
    17: text("Overriding ID"),
    18: text("Overridden ID"),
    19: number("Reception Priority", 1),
    20: text("Group Identity"),
    21: text("Functional Alias"),
    22: choice("Reception Mode", 2, "automatic", "manual"),
    23: ssrc("Video SSRC"),
    24: ssrc("Video SSRC"),
  },
  // TS 24.380 §8.2.3.1.
  mcptt: {
    ...SHARED,
    0: number("Floor Priority", 1),
    4: text("Granted Party's Identity"),
    13: flags("Floor Indicator", [
      ...CALL_TYPES,
      "queueing",
      "dual floor",
      "temporary group",
      "multi-talker",
    ]),
    15: bytes("List of Granted Users"),
    16: bytes("List of SSRCs"),
    17: text("Functional Alias"),
    18: bytes("List of Functional Aliases"),
    19: bytes("Location"),
    20: bytes("List of Locations"),
    21: bytes("Queued Floor Requests Purpose"),
    22: bytes("List of Queued Users"),
    23: bytes("Response State"),
    24: bytes("Media Flow Control Indicator"),
    25: text("Floor Revoke Request User ID"),
  },
};

/** TS 24.581 §9.4.3.1. */
const NOTIFICATION: FieldTable = {
  0: choice("Status", 2, "emergency", "imminent peril"),
  1: text("Status changing user"),
  2: choice("Group call ongoing", 1, "no", "yes"),
  3: text("Group broadcast alias"),
  4: text("Group regroup alias"),
  5: text("Group ID"),
  20: text("Group ID"),
};

/** Field IDs are scoped by the APP name. */
export function fieldSpecOf({ name, subtype }: AppHeader, id: number): FieldSpec | undefined {
  const owner = protocolOfName(name);
  if (!owner) return undefined;
  if (owner.protocol === "notification") return NOTIFICATION[id];
  const { service } = owner;
  if (owner.protocol === "transmission") {
    return TRANSMISSION[service][service === "mcptt" ? currentFloorFieldId(id) : id];
  }
  const subchannelControl: FieldTable = {
    0: { name: "Subchannel", shape: "subchannel", service },
    1: { name: "TMGI", shape: "tmgi" },
    2: text("Group ID"),
    3:
      subtype === BEARER_ANNOUNCEMENT_SUBTYPE
        ? choice("Monitoring State", 1, "inactive", "active")
        : text("Group ID"),
  };
  return subchannelControl[id];
}
