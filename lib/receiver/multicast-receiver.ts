import type { Socket } from "node:dgram";
import { formatSocketAddress, isMulticast, type SocketAddress } from "../protocol/address.js";
import type { Announcement, GroupData, KeyDownload } from "../protocol/announcement/index.js";
import { MbmsError } from "../protocol/errors.js";
import { formatTmgi, type Tmgi } from "../protocol/tmgi.js";
import { ReceiverAlarm } from "./alarm.js";
import type { Media, ReceiverEvent, ReceiverStats } from "./events.js";
import type { KeyStore } from "./key-store.js";
import { openReceivingSocket } from "./multicast-socket.js";
import type { ReceiverOptions } from "./options.js";
import { Receiver } from "./receiver.js";

export interface MulticastReceiverOptions extends ReceiverOptions {
  /** The name or address of the interface that bearers arrive on. Default: loopback. */
  readonly interface?: string | undefined;
  /** An address could not be joined. Its bearer then counts as out of coverage, so its calls stay on unicast. */
  readonly onError: (error: MbmsError) => void;
}

/** A `Receiver` on multicast sockets and the real clock. */
export class MulticastReceiver {
  readonly #options: MulticastReceiverOptions;
  readonly #receiver: Receiver;
  readonly #alarm: ReceiverAlarm;
  /** By address, with the bearers that have joined it. */
  readonly #sockets = new Map<string, { readonly socket: Socket; readonly bearers: Set<string> }>();
  /** Bearers whose join failed, until the report that says so has passed. */
  readonly #failed = new Set<string>();
  #isClosed = false;

  constructor(options: MulticastReceiverOptions) {
    this.#options = options;
    this.#receiver = new Receiver({ ...options, onEvent: (event) => this.#onEvent(event) });
    this.#alarm = new ReceiverAlarm(this.#receiver);
  }

  get stats(): ReceiverStats {
    return this.#receiver.stats;
  }

  get keys(): KeyStore {
    return this.#receiver.keys;
  }

  announce(announcement: Announcement): void {
    this.#run((nowMs) => this.#receiver.announce(announcement, nowMs));
  }

  cancel(tmgi: Tmgi): void {
    this.#run((nowMs) => this.#receiver.cancel(tmgi, nowMs));
  }

  download(download: KeyDownload): void {
    this.#receiver.download(download);
  }

  setCoverage(tmgi: Tmgi, heard: boolean): void {
    this.#run((nowMs) => this.#receiver.setCoverage(tmgi, heard, nowMs));
  }

  setGroups(groups: readonly string[]): void {
    this.#run((nowMs) => this.#receiver.setGroups(groups, nowMs));
  }

  fromUnicast(group: string, channel: Media | "control", datagram: Buffer): void {
    this.#run((nowMs) => this.#receiver.fromUnicast(group, channel, datagram, nowMs));
  }

  fromNotify(data: GroupData): void {
    this.#run(() => this.#receiver.fromNotify(data));
  }

  /** Passes on what waits behind a gap, and closes every socket. */
  close(): void {
    this.#run(() => this.#receiver.flush());
    this.#isClosed = true;
    this.#alarm.close();
    for (const { socket } of this.#sockets.values()) socket.close();
    this.#sockets.clear();
  }

  #run(step: (nowMs: number) => void): void {
    if (this.#isClosed) return;
    step(performance.now());
    this.#alarm.update();
  }

  #onEvent(event: ReceiverEvent): void {
    if (event.kind === "join" && !this.#isClosed) this.#join(event.tmgi, event.address);
    if (event.kind === "leave") this.#leave(event.tmgi, event.address);
    if (event.kind === "report") {
      if (!event.listening) this.#failed.delete(formatTmgi(event.tmgi));
      else if (this.#failed.has(formatTmgi(event.tmgi))) return;
    }
    this.#options.onEvent(event);
  }

  #join(tmgi: Tmgi, address: SocketAddress): void {
    const key = formatSocketAddress(address);
    let joined = this.#sockets.get(key);
    try {
      // A Map must not be able to open a unicast port.
      if (!isMulticast(address.host))
        throw new MbmsError("ADDRESS_INVALID", `${key} is not a multicast address`);
      if (!joined) {
        joined = { socket: openReceivingSocket(address, this.#options.interface), bearers: new Set() };
        joined.socket.on("message", (datagram) => {
          this.#run((nowMs) => this.#receiver.fromBearer(address, datagram, nowMs));
        });
        this.#sockets.set(key, joined);
      }
      joined.bearers.add(formatTmgi(tmgi));
    } catch (error) {
      if (!(error instanceof MbmsError)) throw error;
      this.#failed.add(formatTmgi(tmgi));
      this.setCoverage(tmgi, false);
      this.#options.onError(error);
    }
  }

  #leave(tmgi: Tmgi, address: SocketAddress): void {
    const key = formatSocketAddress(address);
    const joined = this.#sockets.get(key);
    if (!joined?.bearers.delete(formatTmgi(tmgi)) || joined.bearers.size > 0) return;
    joined.socket.close();
    this.#sockets.delete(key);
  }
}
