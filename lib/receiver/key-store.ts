import { MbmsError } from "../protocol/errors.js";
import { decodeKeyMessage, openKeyMessage } from "../protocol/mikey/index.js";
import type { ServiceKind } from "../protocol/service-kind.js";
import {
  defaultCsId,
  deriveMaster,
  GroupMediaReceiver,
  type KeyPurpose,
  readSrtcpTrailer,
  SrtcpCipher,
  SrtcpInbound,
  type SrtpDrop,
  type TrafficKey,
} from "../protocol/srtp/index.js";
import { groupKey } from "./group-id.js";
import type { Identity } from "./options.js";

export interface ReceiverKey extends TrafficKey {
  readonly type: KeyPurpose;
  /** The groups that it is for. Absent: any. */
  readonly groups?: readonly string[] | undefined;
}

export interface HeldKey extends ReceiverKey {
  readonly cipher: SrtcpCipher;
}

const MAX_KEYS = 1024;

/** A handset's keys, by the ID that packets carry as their MKI. Old and new versions are held side by side. */
export class KeyStore {
  readonly #service: ServiceKind;
  readonly #identity: Identity | undefined;
  /** Oldest first. */
  readonly #keys = new Map<number, HeldKey>();
  /** By group. A group's replay windows outlast its mappings. */
  readonly #media = new Map<string, GroupMediaReceiver | undefined>();

  constructor(service: ServiceKind, identity: Identity | undefined) {
    this.#service = service;
    this.#identity = identity;
  }

  /** A key that is added again keeps its replay windows. */
  add(key: ReceiverKey): void {
    const master = deriveMaster(key);
    const held = this.#keys.get(key.keyId);
    const isSame = held?.key.equals(key.key) && held.rand.equals(key.rand) && held.csId === key.csId;
    const cipher = held && isSame ? held.cipher : new SrtcpCipher(master);
    this.#keys.delete(key.keyId);
    this.#keys.set(key.keyId, { ...key, groups: key.groups?.map(groupKey), cipher });
    const [oldest = key.keyId] = this.#keys.keys();
    if (this.#keys.size > MAX_KEYS) this.remove(oldest);
    for (const group of this.#media.keys()) this.#syncMedia(group);
  }

  remove(keyId: number): void {
    this.#keys.delete(keyId);
    for (const media of this.#media.values()) media?.removeKey(keyId);
  }

  has(keyId: number): boolean {
    return this.#keys.has(keyId);
  }

  /**
   * Verifies and opens a MIKEY-SAKKE message (about 150 ms) and adds its key. Throws if the signature, the
   * signer, the recipient or the key's purpose is wrong.
   */
  open(message: Buffer, type: KeyPurpose, groups?: readonly string[]): void {
    if (!this.#identity)
      throw new MbmsError("IDENTITY_NOT_FOUND", "a key message needs the option `identity`");
    const { purpose, key, keyId, rand, csId } = openKeyMessage(message, this.#identity);
    if (purpose !== type)
      throw new MbmsError("KEY_REFUSED", `the key message holds a ${purpose}, not a ${type}`);
    const held = this.#keys.get(keyId);
    const allGroups = groups && [...new Set([...(held?.groups ?? []), ...groups.map(groupKey)])];
    this.add({ type, key, keyId, rand, csId: csId ?? defaultCsId(type, this.#service), groups: allGroups });
  }

  /** @internal Takes an announcement's MSCCK. One that is held needs no second opening. */
  openAnnounced(message: Buffer): void {
    if (this.#identity && !this.has(decodeKeyMessage(message).keyId)) this.open(message, "mscck");
  }

  /** @internal */
  get(keyId: number): HeldKey | undefined {
    return this.#keys.get(keyId);
  }

  /** @internal */
  holds(type: KeyPurpose, group: string): boolean {
    return [...this.#keys.values()].some((key) => key.type === type && covers(key, group));
  }

  /** @internal What opens a group's media, from when it first has a GMK. Removing that key never admits clear media. */
  mediaOf(group: string): GroupMediaReceiver | undefined {
    if (!this.#media.has(group)) this.#syncMedia(group);
    return this.#media.get(group);
  }

  /** @internal */
  forgetGroup(group: string): void {
    this.#media.delete(group);
  }

  #syncMedia(group: string): void {
    let media = this.#media.get(group);
    for (const key of this.#keys.values()) {
      if (key.type === "gmk" && covers(key, group)) (media ??= new GroupMediaReceiver()).addKey(key);
      else media?.removeKey(key.keyId);
    }
    this.#media.set(group, media);
  }
}

export function covers(key: ReceiverKey, group: string): boolean {
  return key.groups?.includes(group) ?? true;
}

/** The SRTCP replay windows of one bearer or leg, under whichever keys the store holds. */
export class ControlWindows {
  readonly #keys: KeyStore;
  readonly #inbound = new WeakMap<SrtcpCipher, SrtcpInbound>();
  readonly #used = new Set<number>();

  constructor(keys: KeyStore) {
    this.#keys = keys;
  }

  unprotect(packet: Buffer): { readonly clear: Buffer; readonly key: HeldKey } | SrtpDrop {
    const trailer = readSrtcpTrailer(packet);
    const key = trailer && this.#keys.get(trailer.keyId);
    if (!trailer || !key) return "unknown_key";
    let inbound = this.#inbound.get(key.cipher);
    if (!inbound) {
      this.#inbound.set(key.cipher, (inbound = new SrtcpInbound(key.cipher)));
      for (const keyId of this.#used) if (!this.#keys.has(keyId)) this.#used.delete(keyId);
      this.#used.add(key.keyId);
    }
    const clear = inbound.unprotect(packet, trailer);
    return typeof clear === "string" ? clear : { clear, key };
  }

  /** For an SSRC that has passed to another sender, whose indexes may be lower. */
  forget(ssrc: number): void {
    for (const keyId of this.#used) {
      const key = this.#keys.get(keyId);
      if (key) this.#inbound.get(key.cipher)?.forget(ssrc);
    }
  }
}
