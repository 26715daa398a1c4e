import { createSocket } from "node:dgram";
import { setTimeout as sleep } from "node:timers/promises";
import { rtpPayloadType } from "../../../lib/protocol/rtp/index.js";
import { attributeValues, type MediaDescription } from "../../../lib/protocol/sdp/description.js";
import type { Media } from "../../../lib/receiver/index.js";
import { PLAYER_HOST } from "./player-sdp.js";
import { Splicer } from "./splicer.js";

/** A repair releases a block's worth at once. At this pace it does not overrun the player's socket. */
const PACKETS_PER_MS = 16;
const MAX_QUEUED_PACKETS = 16_384;

/** Sends RTP to the player's ports. Nothing need be listening there. */
export class Player {
  readonly #socket = createSocket("udp4");
  readonly #lines: readonly { readonly line: MediaDescription; readonly splicer: Splicer }[];
  readonly #warn: (text: string) => void;
  readonly #queue: { readonly packet: Buffer; readonly port: number }[] = [];
  #sending: Promise<void> | undefined;

  constructor(lines: readonly MediaDescription[], warn: (text: string) => void) {
    this.#lines = lines.map((line) => ({ line, splicer: new Splicer(clockHz(line)) }));
    this.#warn = warn;
    this.#socket.on("error", (error) => warn(`Cannot send to the player: ${error.message}`));
    this.#socket.bind(0, PLAYER_HOST);
  }

  send(media: Media, received: Buffer): void {
    const target = this.#lines.find(({ line }) => line.kind === media);
    if (!target) return;
    const type = rtpPayloadType(received);
    if (!target.line.formats.includes(String(type))) {
      this.#warn(
        `The ${media} has payload type ${type}, which the SDP file lacks. Give --${media} "${type} NAME/RATE".`,
      );
    }
    const packet = target.splicer.splice(received, performance.now());
    if (!packet) return this.#warn("Several users transmit at once. Playing the first.");
    if (this.#queue.length >= MAX_QUEUED_PACKETS)
      return this.#warn("Media comes too fast to hand on. Dropping some.");
    this.#queue.push({ packet, port: target.line.port });
    this.#sending ??= this.#drain();
  }

  endTransmission(): void {
    for (const { splicer } of this.#lines) splicer.release();
  }

  async close(): Promise<void> {
    await this.#sending;
    this.#socket.close();
  }

  async #drain(): Promise<void> {
    while (this.#queue.length > 0) {
      for (const { packet, port } of this.#queue.splice(0, PACKETS_PER_MS))
        this.#socket.send(packet, port, PLAYER_HOST);
      await sleep(1);
    }
    this.#sending = undefined;
  }
}

function clockHz({ kind, attributes }: MediaDescription): number {
  const [, rate] = /\/(\d+)/.exec(attributeValues(attributes, "rtpmap")[0] ?? "") ?? [];
  return rate === undefined ? (kind === "video" ? 90_000 : 8000) : Number(rate);
}
