import { isIP } from "node:net";
import type { Bearer } from "../../../lib/api/generated/mcxcast/v1/bearer.js";
import type { UdpEngine, UdpSocket } from "../../../lib/platform/udp/engine.js";
import {
  type IpFamily,
  ipFamily,
  isLoopback,
  isUnspecified,
  parseSocketAddress,
  type SocketAddress,
} from "../../../lib/protocol/address.js";
import { MbmsError } from "../../../lib/protocol/errors.js";
import { UdpFlow, udpOverheadOctets } from "../../../lib/protocol/ip/index.js";
import type { Counters } from "../plane/counters.js";
import type { Taps } from "../plane/taps.js";
import type { Settings } from "../settings.js";

const LOOPBACK = { 4: "127.0.0.1", 6: "::1" } as const;
const ANY = { 4: "0.0.0.0", 6: "::" } as const;
export const NO_TRAILER = -1;
const TRAILER_OCTETS = 4;

interface Wiring {
  readonly engine: UdpEngine;
  readonly taps: Taps;
  readonly counters: Counters;
  readonly settings: Settings;
}

/** Sends to one multicast address and port on one bearer. */
export class Outlet {
  /** The IP and UDP headers that the bearer carries with each packet. */
  readonly overheadOctets: number;
  readonly #wiring: Wiring;
  readonly #socket: UdpSocket;
  readonly #peerId: number;
  /** Present over MB2-U, where we write the inner headers ourselves (TS 29.468 §7). */
  readonly #inner: UdpFlow | undefined;
  readonly #maxPayloadOctets: number;
  readonly #record: (payload: Buffer) => void;

  constructor(
    wiring: Wiring,
    socket: UdpSocket,
    bearer: Bearer,
    destination: SocketAddress,
    session: string,
  ) {
    const bmsc = bmscOf(bearer);
    const source = bmsc
      ? { host: innerSource(wiring.settings, destination), port: destination.port }
      : socket;
    this.#wiring = wiring;
    this.#socket = socket;
    this.overheadOctets = udpOverheadOctets(ipFamily(destination.host));
    this.#maxPayloadOctets = bearer.mtu - this.overheadOctets;
    this.#inner = bmsc && new UdpFlow({ source, destination, mtu: bearer.mtu });
    this.#peerId = wiring.engine.retainPeer(bmsc ?? destination);
    this.#record = (payload) => wiring.taps.record([session, bearer.name], source, destination, payload);
  }

  /** Sends part of a buffer, followed by `trailer` as 32 bits unless that is NO_TRAILER. */
  send(buffer: Buffer, offset = 0, length = buffer.length, trailer = NO_TRAILER): void {
    const { engine, taps } = this.#wiring;
    const inner = this.#inner;
    const total = trailer === NO_TRAILER ? length : length + TRAILER_OCTETS;
    if (total > this.#maxPayloadOctets || taps.active) {
      const payload = Buffer.alloc(total);
      buffer.copy(payload, 0, offset, offset + length);
      if (total > length) payload.writeUInt32BE(trailer, length);
      this.#sendSlowly(payload);
      return;
    }
    const { slab } = engine;
    const header = inner ? this.overheadOctets : 0;
    const start = engine.reserve(header + total);
    if (buffer === slab) slab.copyWithin(start + header, offset, offset + length);
    else buffer.copy(slab, start + header, offset, offset + length);
    if (total > length) slab.writeUInt32BE(trailer, start + header + length);
    inner?.writeHeader(slab, start, total);
    engine.send(this.#socket.id, this.#peerId, start, header + total);
  }

  close(): void {
    this.#wiring.engine.releasePeer(this.#peerId);
  }

  #sendSlowly(payload: Buffer): void {
    const { engine, taps, counters } = this.#wiring;
    if (payload.length > this.#maxPayloadOctets) counters.oversizedPackets++;
    for (const packet of this.#inner?.encode(payload) ?? [payload]) {
      engine.sendBuffer(this.#socket.id, this.#peerId, packet);
    }
    if (taps.active) this.#record(payload);
  }
}

/** The sockets towards bearers: one for each multicast interface and TTL, and one per family for MB2-U. */
export class Outlets {
  readonly #wiring: Wiring;
  readonly #sockets = new Map<string, UdpSocket>();

  constructor(wiring: Wiring) {
    this.#wiring = wiring;
  }

  /** Throws, naming the cause, if this host cannot send on the bearer. */
  open(bearer: Bearer, destination: SocketAddress, session = ""): Outlet {
    return new Outlet(
      this.#wiring,
      this.socketFor(bearer, ipFamily(destination.host)),
      bearer,
      destination,
      session,
    );
  }

  socketFor(bearer: Bearer, family: IpFamily): UdpSocket {
    const { engine, settings } = this.#wiring;
    const options = socketOptions(settings, bearer, family);
    const key = JSON.stringify(options);
    const socket =
      this.#sockets.get(key) ??
      engine.open({ ...options, port: 0, sendBufferBytes: settings.udp.bufferBytes });
    this.#sockets.set(key, socket);
    return socket;
  }
}

function socketOptions(settings: Settings, bearer: Bearer, family: IpFamily) {
  if (bearer.egress?.$case === "multicast") {
    const multicast = bearer.egress.value;
    const isAddress = isIP(multicast.interface) === family;
    const otherwise = multicast.interface === "lo" ? LOOPBACK[family] : ANY[family];
    return { host: isAddress ? multicast.interface : otherwise, multicast };
  }
  const bmsc = bmscOf(bearer);
  if (!bmsc) throw new MbmsError("EGRESS_UNAVAILABLE", `${bearer.name} has no MB2-U address`);
  const host = settings.mb2u.bind ?? settings.bind;
  const wanted = ipFamily(bmsc.host);
  if (ipFamily(host) === wanted) return { host };
  return { host: isLoopback(host) ? LOOPBACK[wanted] : ANY[wanted] };
}

function bmscOf({ egress }: Bearer): SocketAddress | undefined {
  if (!egress || egress.$case === "multicast" || egress.value.address === "") return undefined;
  return parseSocketAddress(egress.value.address);
}

/** Handsets drop a multicast packet from a loopback address, so documentation addresses stand in for those. */
function innerSource({ mb2u, advertise, bind }: Settings, destination: SocketAddress): string {
  const family = ipFamily(destination.host);
  const own = advertise ?? bind;
  const usable = ipFamily(own) === family && !isLoopback(own) && !isUnspecified(own);
  if (family === 4) return mb2u.sourceIpv4 ?? (usable ? own : "192.0.2.1");
  return mb2u.sourceIpv6 ?? (usable ? own : "2001:db8::1");
}
