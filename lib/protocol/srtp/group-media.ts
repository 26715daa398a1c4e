// Group media under a GMK. Every packet carries its rollover counter (RFC 4771 mode 3, rate 1), so a
// handset that joins late needs nothing but the key. The counter is part of the IV, so the tag covers it.
//
//     | RTP header | ciphertext | tag (16) | GMK-ID (4) | GUK-ID (4) | ROC (4) |

import { MbmsError } from "../errors.js";
import { checkTrafficKey, deriveGroupMaster, deriveGukId, type TrafficKey } from "./master-key.js";
import { ReplayWindows } from "./replay-window.js";
import { TAG_OCTETS } from "./session-key.js";
import type { SrtpDrop } from "./srtcp-stream.js";
import { RTP_HEADER_OCTETS, SrtpCipher, srtpIndex } from "./srtp.js";

const ROC_OCTETS = 4;
export const GROUP_MEDIA_OVERHEAD = TAG_OCTETS + 8 + ROC_OCTETS;

const MAX_SENDERS = 1024;

/** Wide, because the unicast copy of a stream may run seconds ahead of the paced broadcast. */
const WINDOWS_PER_SENDER = { capacity: 64, windowSize: 8192 };

/** One user's media. Each SSRC's sequence numbers must advance: a repeat would reuse an IV. */
export class GroupMediaSender {
  readonly #cipher: SrtpCipher;
  readonly #lastIndexes = new Map<number, number>();

  constructor(gmk: TrafficKey, userId: string) {
    this.#cipher = new SrtpCipher(deriveGroupMaster(gmk, deriveGukId(gmk, userId)));
  }

  protect(packet: Buffer): Buffer {
    if (packet.length < RTP_HEADER_OCTETS) {
      throw new MbmsError("RTP_MALFORMED", `RTP packet has ${packet.length} octets, want 12 or more`);
    }
    const ssrc = packet.readUInt32BE(8);
    const last = this.#lastIndexes.get(ssrc) ?? -1;
    // A number that does not advance is taken as a wrap, so the index always grows.
    let rolloverCounter = Math.max(0, Math.floor(last / 2 ** 16));
    if (srtpIndex(packet, rolloverCounter) <= last) rolloverCounter++;

    const srtp = Buffer.concat([this.#cipher.protect(packet, rolloverCounter), Buffer.alloc(ROC_OCTETS)]);
    srtp.writeUInt32BE(rolloverCounter, srtp.length - ROC_OCTETS);
    this.#lastIndexes.set(ssrc, srtpIndex(packet, rolloverCounter));
    return srtp;
  }
}

interface Sender {
  readonly cipher: SrtpCipher;
  readonly windows: ReplayWindows;
}

/** The media of every sender under any of several GMKs. */
export class GroupMediaReceiver {
  readonly #keys = new Map<number, { readonly gmk: TrafficKey; readonly senders: Map<number, Sender> }>();

  constructor(gmks: Iterable<TrafficKey> = []) {
    for (const gmk of gmks) this.addKey(gmk);
  }

  /** A key that is delivered again keeps its replay windows. */
  addKey(gmk: TrafficKey): void {
    checkTrafficKey(gmk);
    const held = this.#keys.get(gmk.keyId)?.gmk;
    if (held?.key.equals(gmk.key) && held.rand.equals(gmk.rand) && held.csId === gmk.csId) return;
    this.#keys.set(gmk.keyId, { gmk, senders: new Map() });
  }

  removeKey(keyId: number): void {
    this.#keys.delete(keyId);
  }

  unprotect(packet: Buffer): Buffer | SrtpDrop {
    if (packet.length < RTP_HEADER_OCTETS + GROUP_MEDIA_OVERHEAD) return "malformed";
    const rocAt = packet.length - ROC_OCTETS;
    const key = this.#keys.get(packet.readUInt32BE(rocAt - 8));
    if (!key) return "unknown_key";

    const gukId = packet.readUInt32BE(rocAt - 4);
    const sender = key.senders.get(gukId) ?? {
      cipher: new SrtpCipher(deriveGroupMaster(key.gmk, gukId)),
      windows: new ReplayWindows(WINDOWS_PER_SENDER),
    };
    const rolloverCounter = packet.readUInt32BE(rocAt);
    const plain = sender.cipher.unprotect(packet.subarray(0, rocAt), rolloverCounter);
    if (!plain) return "unauthenticated";

    const [ssrc, index] = [packet.readUInt32BE(8), srtpIndex(packet, rolloverCounter)];
    if (!sender.windows.isFresh(ssrc, index)) return "replayed";
    sender.windows.accept(ssrc, index);
    key.senders.set(gukId, sender);
    if (key.senders.size > MAX_SENDERS) {
      const [oldest = gukId] = key.senders.keys();
      key.senders.delete(oldest);
    }
    return plain;
  }
}
