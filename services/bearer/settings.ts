import { z } from "zod";
import { clientTls, duration, socketAddress } from "../../lib/platform/config/fields.js";
import { RESOURCE_ID } from "../../lib/platform/grpc/names.js";
import { declarationSchema } from "./declaration-schema.js";
import { applyDeclarations } from "./records/declarations.js";
import type { Rules } from "./records/edits.js";
import { Draft } from "./records/snapshot.js";

const identity = () =>
  z.string().regex(/^[a-z0-9]([a-z0-9.-]{0,251}[a-z0-9])?$/i, "want a DNS name, such as gcs.example.org");

const mb2c = z.strictObject({
  peers: z
    .array(socketAddress({ names: true }))
    .max(8)
    .default([])
    .describe("The BM-SC or Diameter agents to connect to, in order of preference. With none, MB2-C is off."),
  tls: clientTls().optional().describe("Connect with TLS."),
  originHost: identity()
    .default("gcs.mcxcast.invalid")
    .describe("Our Diameter identity, the same on every replica."),
  originRealm: identity().default("mcxcast.invalid").describe("Our realm."),
  destinationRealm: identity().optional().describe("The BM-SC's realm. Default: that of the connected peer."),
  destinationHost: identity().optional().describe("The one BM-SC to use. Default: the first that answers."),
  userPlane: z
    .enum(["ipv4", "ipv6"])
    .default("ipv4")
    .describe("The MB2-U address to prefer, if the BM-SC offers both."),
  features: z
    .int()
    .min(0)
    .max(0xffffffff)
    .default(0b1001)
    .describe("The Feature-List that we offer. The default has bit 0 for Heartbeat and bit 3 for FEC."),
  requestTimeout: duration("2s", { minMs: 50 }).describe(
    "How long a peer has to connect, and to answer a request.",
  ),
  watchdog: duration("30s", { minMs: 100 }).describe("The silence after which a connection is tested (Tw)."),
  reconnect: duration("2s", { minMs: 50 }).describe("The longest wait between attempts to connect (Tc)."),
  heartbeat: duration("2s", { minMs: 50 }).describe("The silence after which the BM-SC itself is tested."),
  pathTimeout: duration("1s").describe(
    "How long the BM-SC may be unreachable before its calls move to unicast.",
  ),
  retry: duration("500ms", { minMs: 10 }).describe(
    "The first wait after a refusal or a bearer's end. It doubles.",
  ),
  maxRetry: duration("30s", { minMs: 10 }).describe("The longest such wait."),
  activationTimeout: duration("30s", { minMs: 100 }).describe("How long an activation may stay under way."),
  drain: duration("1500ms").describe(
    "The time that calls get to move to unicast before we end their bearer.",
  ),
});

const fields = z.strictObject({
  bearers: z
    .record(
      z.string().regex(RESOURCE_ID, "want 1 to 63 lower-case letters, digits and hyphens"),
      declarationSchema,
    )
    .default({})
    .describe("Bearers by ID. Each replica makes the declared bearers these when it starts."),
  maxBearers: z.int().min(1).max(4000).default(1000).describe("The most bearers."),
  capacity: z
    .strictObject({
      signallingBps: z
        .int()
        .min(0)
        .default(8000)
        .describe("Kept on every bearer for paging, Unmap and group data."),
      controlBps: z
        .int()
        .min(0)
        .default(2000)
        .describe("Kept for each mapped conversation's control messages."),
      mapInterval: duration("500ms", { minMs: 10 }).describe(
        "The edges' T301 and T16, which sizes the room for Map repeats.",
      ),
      holdDown: duration("2s").describe(
        "How long a displaced call stays off its bearer, unless it is urgent.",
      ),
    })
    .prefault({})
    .describe("Admission."),
  mb2c: mb2c.prefault({}).describe("The Diameter interface to the BM-SC."),
});

export const settingsSchema = fields.superRefine(
  (settings, context) => {
    const failures = applyDeclarations(new Draft(new Map(), 0), settings.bearers, rulesOf(settings));
    for (const [name, { reason, message }] of failures) {
      // The bearer that it names may have been created through the API.
      if (reason === "BEARER_NOT_FOUND") continue;
      context.addIssue({ code: "custom", path: name.split("/"), message });
    }
  },
  { when: ({ issues }) => issues.length === 0 },
);

export type Settings = z.output<typeof fields>;
export type Mb2cSettings = Settings["mb2c"];

export function rulesOf({ maxBearers, capacity, mb2c: { peers, userPlane } }: Settings): Rules {
  return {
    maxBearers,
    rates: {
      baseBps: capacity.signallingBps,
      controlBps: capacity.controlBps,
      mapIntervalMs: capacity.mapInterval,
    },
    mb2cFamily: peers.length === 0 ? undefined : userPlane === "ipv6" ? 6 : 4,
  };
}
