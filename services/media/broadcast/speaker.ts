import { EdgeBusServiceService, type SpeakRequest } from "../../../lib/api/generated/mcxcast/bus/v1/edge.js";
import {
  SendOnBearerRequest_Protection as Protection,
  type SendOnBearerRequest,
} from "../../../lib/api/generated/mcxcast/bus/v1/media.js";
import { type Bearer, Bearer_State } from "../../../lib/api/generated/mcxcast/v1/bearer.js";
import type { BearerDirectory } from "../../../lib/platform/bearer-directory.js";
import type { Bus, BusClient } from "../../../lib/platform/bus/bus.js";
import { serviceKindFromProto } from "../../../lib/platform/grpc/values.js";
import type { Keyring } from "../../../lib/platform/keyring/index.js";
import { parseSocketAddress } from "../../../lib/protocol/address.js";
import { MbmsError } from "../../../lib/protocol/errors.js";
import type { Membership } from "../cluster/membership.js";
import type { Outlets } from "./outlets.js";

/** Short, because group control waits this long at worst before it goes by unicast. */
const HAND_OVER_TIMEOUT_MS = 250;
const MAX_HAND_OVERS = 4096;

export type Speech = Partial<SpeakRequest> & { readonly content: SendOnBearerRequest };

interface Wiring {
  readonly bus: Bus;
  readonly bearers: BearerDirectory;
  readonly keyring: Keyring;
  readonly outlets: Outlets;
  readonly membership: Membership;
}

/**
 * Sends whatever carries the SSRC of a general purpose subchannel. Only the bearer's owner may, since
 * one SSRC has one SRTCP index; other edges hand their messages to it.
 */
export class Speaker {
  readonly #wiring: Wiring;
  readonly #edges: BusClient<typeof EdgeBusServiceService>;
  #handOvers = 0;

  constructor(wiring: Wiring) {
    this.#wiring = wiring;
    this.#edges = wiring.bus.client(EdgeBusServiceService);
  }

  /** Why nothing can be said on this general purpose subchannel now, if so. */
  obstacle(bearer: Bearer): string | undefined {
    const { membership, keyring, bus } = this.#wiring;
    if (bearer.secure && !keyring.subchannelControlKey(bearer.name)) return `${bearer.name} has no MSCCK yet`;
    if (membership.owns(bearer.name)) return undefined;
    if (!membership.ownerOf(bearer.name)) return `no edge owns ${bearer.name} yet`;
    return bus.connected ? undefined : `another edge owns ${bearer.name}, and NATS is down`;
  }

  /** As the owner, it has sent the message by the time it returns. */
  async speak(speech: Speech): Promise<void> {
    const { membership } = this.#wiring;
    const { bearer } = speech.content;
    if (membership.owns(bearer)) return this.speakHere(speech);
    const instance = membership.ownerOf(bearer);
    if (!instance) throw new MbmsError("BEARER_UNAVAILABLE", `no edge owns ${bearer}`);
    if (this.#handOvers >= MAX_HAND_OVERS)
      throw new MbmsError("EDGE_FULL", `edges/${instance} is not keeping up`);
    this.#handOvers++;
    try {
      await this.#edges.speak(speech, { instance, timeoutMs: HAND_OVER_TIMEOUT_MS });
    } finally {
      this.#handOvers--;
    }
  }

  speakHere({ content, bearer: carrierName, destination, session, keyId }: Speech): void {
    const { membership, bearers, outlets } = this.#wiring;
    const bearer = bearers.get(content.bearer);
    const carrier = carrierName ? bearers.get(carrierName) : bearer;
    // A suspended bearer is still on air, and its Unmaps must go out.
    const onAir = carrier?.state === Bearer_State.ACTIVE || carrier?.state === Bearer_State.SUSPENDED;
    if (!bearer?.generalPurposeSubchannel || !carrier || !onAir || !membership.owns(bearer.name)) {
      throw new MbmsError(
        "BEARER_UNAVAILABLE",
        `this edge cannot send on ${carrierName || content.bearer} now`,
      );
    }
    const packet = this.#protect(bearer, content, keyId);
    const { address, port } = bearer.generalPurposeSubchannel;
    const to = destination ? parseSocketAddress(destination) : { host: address, port };
    const outlet = outlets.open(carrier, to, session);
    outlet.send(packet);
    outlet.close();
  }

  #protect(bearer: Bearer, { message, protection, group }: SendOnBearerRequest, keyId = 0): Buffer {
    // A key ID means that the asking edge has seen the bearer become secure, perhaps before we have.
    if ((!bearer.secure && keyId === 0) || protection === Protection.CLEAR) return message;
    const { keyring } = this.#wiring;
    const key =
      protection === Protection.GROUP_SIGNALLING
        ? keyring.groupSignallingKey(serviceKindFromProto(bearer.service), group)
        : keyring.subchannelControlKey(bearer.name);
    const packet = keyId === 0 || keyId === key?.keyId ? key?.protect(message) : undefined;
    if (!packet)
      throw new MbmsError("KEY_UNAVAILABLE", `${bearer.name} is secure, and this message has no key`);
    return packet;
  }
}
