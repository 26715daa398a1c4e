import { decodeAppFields, decodeAppHeader, splitRtcp } from "./app-packet.js";
import { decodeGroupDataNotify, GROUP_DATA_SUBTYPE, type GroupDataNotify } from "./group-data-notify.js";
import { protocolOfName } from "./services.js";
import {
  decodeSubchannelControl,
  SUBCHANNEL_MESSAGES,
  type SubchannelControl,
} from "./subchannel-control.js";
import {
  ACK_BIT,
  decodeTransmissionControl,
  findMessageCode,
  type TransmissionControl,
} from "./transmission-control.js";

/** Other RTCP, another application's APP packet, or a subtype of a later release. */
export interface UnknownMessage {
  readonly kind: "unknown";
}

type Decoded = SubchannelControl | GroupDataNotify | TransmissionControl | UnknownMessage;

/** `bytes` is a view of the message as it arrived. Forwarding it keeps whatever we do not understand. */
export type ControlMessage = Decoded & { readonly bytes: Buffer };

const UNKNOWN: UnknownMessage = { kind: "unknown" };

/** Decodes every message of a datagram that is not, or no longer, protected by SRTCP. */
export function decodeControl(datagram: Buffer): ControlMessage[] {
  return splitRtcp(datagram).map((bytes) => ({ ...decodeMessage(bytes), bytes }));
}

function decodeMessage(bytes: Buffer): Decoded {
  const header = decodeAppHeader(bytes);
  const owner = header && protocolOfName(header.name);
  if (!header || !owner) return UNKNOWN;
  const { name, subtype, ssrc = 0 } = header;
  switch (owner.protocol) {
    case "transmission": {
      const code = findMessageCode(owner.service, name, subtype);
      if (!code) return UNKNOWN;
      const ackRequested = (subtype & ACK_BIT) !== 0;
      return decodeTransmissionControl(
        owner.service,
        code,
        { ssrc, ackRequested },
        decodeAppFields(bytes, header),
      );
    }
    case "subchannel": {
      const kind = SUBCHANNEL_MESSAGES[subtype]?.kind;
      return kind
        ? decodeSubchannelControl(owner.service, kind, ssrc, decodeAppFields(bytes, header))
        : UNKNOWN;
    }
    case "notification":
      return subtype === GROUP_DATA_SUBTYPE
        ? decodeGroupDataNotify(ssrc, decodeAppFields(bytes, header))
        : UNKNOWN;
  }
}

export function isTransmissionControl(
  message: ControlMessage,
): message is ControlMessage & TransmissionControl {
  return "ackRequested" in message;
}
