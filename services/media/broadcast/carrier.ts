import { createHash } from "node:crypto";
import { SendOnBearerRequest_Protection as Protection } from "../../../lib/api/generated/mcxcast/bus/v1/media.js";
import type { Bearer } from "../../../lib/api/generated/mcxcast/v1/bearer.js";
import type { Subchannel } from "../../../lib/api/generated/mcxcast/v1/common.js";
import { formatSocketAddress } from "../../../lib/protocol/address.js";
import { mediaLines } from "../../../lib/protocol/announcement/media-lines.js";
import { encodeSubchannelControl, type MbmsSubchannel } from "../../../lib/protocol/rtcp/index.js";
import { parseTmgi } from "../../../lib/protocol/tmgi.js";
import type { Call } from "../call/call.js";

/** The bearer whose general purpose subchannel speaks for this one (TS 23.281, "MBMS call connect"). */
export function signallingBearerName(bearer: Bearer): string {
  return bearer.generalPurposeBearer || bearer.name;
}

/** Changes when a mapping made on these bearers can no longer stand. */
export function digestOf(bearer: Bearer, signalling: Bearer): string {
  const { tmgi, egress, subchannelRange, layout, fec, secure, mtu } = bearer;
  const exit = egress?.$case === "multicast" ? egress.value : egress?.value.address;
  const facts = [tmgi, exit, subchannelRange, layout, fec, secure, mtu, signalling.generalPurposeSubchannel];
  const text = JSON.stringify(facts, (_, value: unknown) =>
    typeof value === "bigint" ? String(value) : value,
  );
  return createHash("sha256").update(text).digest("base64url").slice(0, 16);
}

/** One call's subchannel control messages (TS 24.581 §9.3) on one bearer, as that bearer was when chosen. */
export class Carrier {
  readonly bearer: Bearer;
  readonly signalling: Bearer;
  readonly generalPurposeSsrc: number;
  readonly #call: Call;

  constructor(call: Call, bearer: Bearer, signalling: Bearer) {
    this.#call = call;
    this.bearer = bearer;
    this.signalling = signalling;
    this.generalPurposeSsrc = signalling.generalPurposeSubchannel?.ssrc ?? 0;
  }

  sendMap(subchannel: Subchannel): void {
    const { service, spec, edge } = this.#call;
    const message = encodeSubchannelControl({
      kind: "map",
      service,
      ssrc: this.generalPurposeSsrc,
      groupId: spec.group,
      tmgi: parseTmgi(this.bearer.tmgi),
      subchannel: this.#describe(subchannel),
    });
    edge.counters.subchannelMessages.map++;
    void this.say(message, Protection.SUBCHANNEL_CONTROL);
  }

  /** On the group's subchannel if given, else on the general purpose one. */
  send(kind: "unmap" | "paging", subchannel?: Subchannel): void {
    const { service, spec, edge } = this.#call;
    const message = encodeSubchannelControl({
      kind,
      service,
      ssrc: this.generalPurposeSsrc,
      groupId: spec.group,
    });
    edge.counters.subchannelMessages[kind]++;
    void this.say(message, Protection.SUBCHANNEL_CONTROL, subchannel);
  }

  /** Resolves to whether the message went out. */
  async say(message: Buffer, protection: Protection, subchannel?: Subchannel, keyId = 0): Promise<boolean> {
    const { edge, name, canonicalGroup } = this.#call;
    const where = subchannel && {
      bearer: this.bearer.name,
      destination: formatSocketAddress({ host: subchannel.address, port: subchannel.controlPort }),
    };
    const content = { bearer: this.signalling.name, message, protection, group: canonicalGroup };
    try {
      await edge.speaker.speak({ content, session: name, keyId, ...where });
      return true;
    } catch (error) {
      edge.counters.unsentMessages++;
      edge.log.debug({ err: error, bearer: this.bearer.name }, "a message could not go on the bearer");
      return false;
    }
  }

  #describe({ address, controlSsrc, ...ports }: Subchannel): MbmsSubchannel {
    const lines = mediaLines(this.#call.service, { fec: this.bearer.fec !== undefined });
    return {
      address,
      ...(controlSsrc !== 0 && { controlSsrc }),
      ...(lines.video > 0 && { video: { line: lines.video, port: ports.videoPort } }),
      ...(lines.fec > 0 && { fec: { line: lines.fec, port: ports.fecPort } }),
      audio: { line: lines.audio, port: ports.audioPort },
      control: { line: lines.control, port: ports.controlPort },
    };
  }
}
