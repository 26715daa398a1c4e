import { z } from "zod";
import { duration, ipAddress, portRange } from "../../lib/platform/config/fields.js";
import { isUnspecified } from "../../lib/protocol/address.js";

const subchannelTimers = (names: readonly [string, string, string, string]) =>
  z.strictObject({
    conversation: duration("30s", { minMs: 50 }).describe(
      `${names[0]}: the silence that ends a conversation.`,
    ),
    mapRepeat: duration("500ms", { minMs: 10 }).describe(`${names[1]}: the time between Map messages.`),
    unmapRepeat: duration("200ms", { minMs: 10 }).describe(`${names[2]}: the time between Unmap messages.`),
    unmapLimit: z.int().min(1).max(100).default(3).describe(`${names[3]}: how often Unmap is repeated.`),
  });

const addresses = {
  bind: ipAddress().prefault("127.0.0.1").describe("The local IP address of the legs' ports."),
  advertise: ipAddress().optional().describe("The IP address that peers are told. Default: `bind`."),
};

export const settingsSchema = z
  .strictObject({
    ...addresses,
    controlling: z
      .strictObject(addresses)
      .superRefine(checkAdvertised)
      .optional()
      .describe("Other addresses for the legs towards controlling functions."),
    ports: portRange()
      .prefault("20000-29999")
      .describe("UDP ports for legs, in blocks of six. Keep them out of the ephemeral range."),
    legsPerPort: z
      .int()
      .min(1)
      .default(16)
      .describe(
        "The most controlling legs of one session that share a port; fewer if the kernel caps buffers.",
      ),
    maxMembers: z.int().min(1).default(10_000).describe("The most members on this edge."),
    maxSessions: z.int().min(1).default(5000).describe("The most sessions on this edge."),
    sessionIdleTimeout: duration("24h", { minMs: 1000 }).describe(
      "Deletes a session that has seen no packet and no change for this long.",
    ),
    udp: z
      .strictObject({
        backend: z
          .enum(["auto", "native", "dgram"])
          .default("auto")
          .describe("`auto` takes the native add-on where it is built, else `node:dgram`."),
        coalesce: duration("5ms").describe(
          "The longest pause in which media gathers under load: 1 ms for each 35,000 packets a second, up to this. 0 never waits.",
        ),
        bufferBytes: z
          .int()
          .min(65_536)
          .max(2 ** 29)
          .default(4 * 1024 * 1024)
          .describe("The socket buffers to ask of the kernel for media."),
      })
      .prefault({})
      .describe("The UDP back end."),
    mb2u: z
      .strictObject({
        bind: ipAddress().optional().describe("The local IP address towards BM-SCs. Default: `bind`."),
        sourceIpv4: ipAddress()
          .optional()
          .describe("The source of inner IPv4 packets. Default: `advertise`."),
        sourceIpv6: ipAddress()
          .optional()
          .describe("The source of inner IPv6 packets. Default: `advertise`."),
      })
      .prefault({})
      .describe("Egress over MB2-U."),
    minListeners: z
      .int()
      .min(1)
      .default(2)
      .describe("How many members must hear a bearer for it to be used."),
    timers: z
      .strictObject({
        mcvideo: subchannelTimers(["T300", "T301", "T302", "C300"])
          .prefault({})
          .describe("TS 24.581 clause 11."),
        mcptt: subchannelTimers(["T15", "T16", "T17", "C17"]).prefault({}).describe("TS 24.380."),
      })
      .prefault({})
      .describe("The timers of subchannel control."),
    broadcastMessages: z
      .array(z.enum(["taken", "end", "idle"]))
      .default(["taken", "end", "idle"])
      .describe(
        "Control that goes over the bearer: `taken` (Media Transmission Notification, Floor Taken), `end` " +
          "(Transmission End Notify, Floor Release Multi Talker) and `idle`.",
      ),
    controlRepeat: duration("0s").describe(
      "Repeats the current group-wide message this often, until the next replaces it. 0 sends it once.",
    ),
    holdDown: duration("2s").describe("How long after `not-listening` a `listening` leaves unicast running."),
    doubtAfter: duration("2s").describe(
      "Listeners get unicast too once reports could not arrive for this long.",
    ),
    maxPacingDelay: duration("1s", { minMs: 10 }).describe(
      "A conversation whose packets would wait longer than this for its reserved rate moves to unicast.",
    ),
    overrunHoldOff: duration("30s").describe("How long such a conversation then stays off the bearer."),
    lostAfter: duration("3s", { minMs: 1500 }).describe(
      "How long an edge may be silent before others take its sessions. The same on all edges.",
    ),
    drainTimeout: duration("30s").describe("How long a draining edge waits before it moves its sessions."),
    linger: duration("30s").describe("How long a session that moved away still relays on its old ports."),
  })
  .superRefine(checkAdvertised);

function checkAdvertised(
  { bind, advertise = bind }: { bind: string; advertise?: string | undefined },
  context: z.RefinementCtx,
): void {
  if (!isUnspecified(advertise)) return;
  context.addIssue({
    code: "custom",
    path: ["advertise"],
    message: `peers cannot send to ${advertise}: give the edge's own address`,
  });
}

export type Settings = z.output<typeof settingsSchema>;
