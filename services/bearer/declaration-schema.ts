import { z } from "zod";
import {
  Bearer,
  Bearer_FullPolicy,
  Bearer_Layout,
  Fec_Encoder,
} from "../../lib/api/generated/mcxcast/v1/bearer.js";
import { duration, ipAddress, port, socketAddress } from "../../lib/platform/config/fields.js";
import { msToDuration, serviceKindToProto } from "../../lib/platform/grpc/values.js";
import { formatSocketAddress } from "../../lib/protocol/address.js";
import { SERVICE_KINDS } from "../../lib/protocol/service-kind.js";

const LAYOUTS = { "control-ssrc": Bearer_Layout.CONTROL_SSRC, published: Bearer_Layout.PUBLISHED } as const;
const POLICIES = {
  preempt: Bearer_FullPolicy.PREEMPT,
  "signalling-only": Bearer_FullPolicy.SIGNALLING_ONLY,
  wait: Bearer_FullPolicy.WAIT,
} as const;

const uint32 = (least = 1) => z.int().min(least).max(0xffffffff);

const fields = z.strictObject({
  service: z
    .enum(SERVICE_KINDS)
    .optional()
    .describe("The service whose calls it carries. Default: `mcvideo`."),
  tmgi: z.string().optional().describe("12 hex digits, or 6 without the PLMN. Not with `mb2c`."),
  serviceAreas: z.array(z.int().min(0).max(65535)).describe("MBMS service area codes."),
  qci: uint32().optional().describe("The QoS class. Default: 67 for MCVideo, 65 for MCPTT."),
  bitrateBps: uint32().describe("The guaranteed bit rate, counted in whole IP packets."),
  multicast: z
    .strictObject({
      interface: z.string().describe("The edge's interface to send on: an IP address or a name."),
      ttl: uint32(0).default(0).describe("The TTL or hop limit. With 0, packets stay on the edge's host."),
    })
    .optional()
    .describe("Provisioned by hand, and fed with IP multicast."),
  mb2u: z
    .strictObject({ address: socketAddress().describe("The BM-SC's address and port for this bearer.") })
    .optional()
    .describe("Provisioned by hand, and fed over MB2-U."),
  mb2c: z
    .strictObject({
      priorityLevel: uint32()
        .default(5)
        .describe("Allocation and retention priority, from 1 (highest) to 15."),
      mayPreempt: z
        .boolean()
        .default(false)
        .describe("Whether the network may end other bearers for this one."),
      preemptible: z
        .boolean()
        .default(false)
        .describe("Whether the network may end this bearer for another."),
    })
    .optional()
    .describe("Activated through MB2-C. Write `mb2c: {}` for the defaults."),
  generalPurposeSubchannel: z
    .strictObject({
      address: ipAddress().optional().describe("The multicast address. Default: one from 239.192.0.0/16."),
      port: port().optional().describe("The UDP port. Default: 40100."),
      ssrc: uint32().optional().describe("The SSRC of its messages. Default: random."),
    })
    .optional()
    .describe("Where Map Group To Bearer is sent."),
  generalPurposeBearer: z
    .string()
    .optional()
    .describe("Makes this a bearer for media alone, whose Map messages go on the bearer with this ID."),
  subchannelRange: z
    .strictObject({
      firstAddress: ipAddress().optional().describe("Default: the general purpose subchannel's address."),
      addressCount: uint32().optional().describe("How many consecutive addresses. Default: 1."),
      firstPort: port().optional().describe("The first port of the first block of 8. Default: 41000."),
      blockCount: uint32().optional().describe("How many blocks at each address. Default: 128."),
      sharedControlPort: port()
        .optional()
        .describe("The control port of the `control-ssrc` layout. Default: 40102."),
    })
    .optional()
    .describe("What its conversations' subchannels are drawn from."),
  layout: z
    .enum(["control-ssrc", "published"])
    .optional()
    .describe("The coding of the MBMS Subchannel field."),
  fullPolicy: z
    .enum(["preempt", "signalling-only", "wait"])
    .default("preempt")
    .describe("What happens when it is full."),
  fec: z
    .strictObject({
      encoder: z.enum(["edge", "bmsc"]).default("edge").describe("Who adds the repair packets."),
      loss: z.number().positive().default(0.05).describe("The share of packets that the radio may lose."),
      delay: duration("500ms", { minMs: 20 }).describe("How long a receiver may have to wait for a repair."),
      repairRatio: z.number().default(0).describe("Repair octets for each source octet. 0 works it out."),
    })
    .optional()
    .describe("Forward error correction. Write `fec: {}` for the defaults."),
  secure: z.boolean().default(false).describe("Whether control on the bearer is protected with SRTCP."),
  mtu: uint32().optional().describe("The largest IP packet that the bearer carries whole."),
  frequency: uint32(0).optional().describe("The carrier (EARFCN) to announce."),
});

/** A bearer in the settings file, read into the message that CreateBearer takes. */
export const declarationSchema = fields
  .refine(({ multicast, mb2u, mb2c }) => [multicast, mb2u, mb2c].filter(Boolean).length === 1, {
    error: "want exactly one of multicast, mb2u and mb2c",
  })
  .refine(({ tmgi, mb2c }) => !(tmgi && mb2c), {
    error: "the BM-SC chooses the TMGI of an mb2c bearer",
    path: ["tmgi"],
  })
  .transform(({ service, multicast, mb2u, mb2c, generalPurposeBearer, layout, fullPolicy, fec, ...plain }) =>
    Bearer.fromPartial({
      ...(plain as Partial<Bearer>),
      ...(service && { service: serviceKindToProto(service) }),
      ...(layout && { layout: LAYOUTS[layout] }),
      ...(multicast && { egress: { $case: "multicast", value: multicast } }),
      ...(mb2u && { egress: { $case: "mb2u", value: { address: formatSocketAddress(mb2u.address) } } }),
      ...(mb2c && { egress: { $case: "mb2c", value: mb2c } }),
      generalPurposeBearer: generalPurposeBearer?.replace(/^(bearers\/)?/, "bearers/") ?? "",
      fullPolicy: POLICIES[fullPolicy],
      fec: fec && {
        ...fec,
        encoder: fec.encoder === "bmsc" ? Fec_Encoder.BMSC : Fec_Encoder.EDGE,
        delay: msToDuration(fec.delay),
      },
    }),
  );
