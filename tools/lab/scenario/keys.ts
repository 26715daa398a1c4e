import { Key_Purpose, type KeyServiceService } from "../../../lib/api/generated/mcxcast/v1/key.js";
import type { GrpcClient } from "../../../lib/platform/grpc/client.js";
import { serviceKindToProto } from "../../../lib/platform/grpc/values.js";
import type { ServiceKind } from "../../../lib/protocol/service-kind.js";
import {
  deriveMaster,
  formatKeyId,
  generateTrafficKey,
  readSrtcpTrailer,
  SrtcpCipher,
  type TrafficKey,
} from "../../../lib/protocol/srtp/index.js";
import type { Identity } from "../../../lib/receiver/index.js";
import { Kms } from "../kms/index.js";

/** The identity that `notification` sends from, and that signs key messages. */
export const SERVER_IDENTITY = "sip:mbms@example.org";

export interface ImportedKey {
  readonly name: string;
  readonly value: TrafficKey;
}

/** The lab's KMS, and every throwaway key that call control made or that a handset was sent. */
export class LabKeys {
  readonly kms = new Kms();
  readonly #client: GrpcClient<typeof KeyServiceService>;
  readonly #known = new Map<number, { readonly key: TrafficKey; readonly cipher: SrtcpCipher }>();

  constructor(client: GrpcClient<typeof KeyServiceService>) {
    this.#client = client;
  }

  get all(): TrafficKey[] {
    return [...this.#known.values()].map(({ key }) => key);
  }

  /** Gives the cluster what it needs to sign key messages. */
  async provisionServer(): Promise<void> {
    await this.#client.importKmsMaterial({ material: this.kms.material(SERVER_IDENTITY) });
  }

  identityOf(user: string): Identity {
    return { community: this.kms.community, keys: [this.kms.provision(user)], sender: SERVER_IDENTITY };
  }

  /** A group's media key. The cluster never sees it. */
  makeGmk(service: ServiceKind): TrafficKey {
    return this.remember(generateTrafficKey("gmk", service));
  }

  /** A key for one kind of leg, imported as call control would. */
  async makeLegKey(purpose: "csk" | "spk", service: ServiceKind): Promise<ImportedKey> {
    const value = this.remember(generateTrafficKey(purpose, service));
    const { name } = await this.#client.importKey({
      key: {
        purpose: purpose === "csk" ? Key_Purpose.CSK : Key_Purpose.SPK,
        service: serviceKindToProto(service),
      },
      value: { ...value, keyId: formatKeyId(value.keyId) },
    });
    return { name, value };
  }

  remember({ key, keyId, rand, csId }: TrafficKey): TrafficKey {
    const value = { key, keyId, rand, csId };
    this.#known.set(keyId, { key: value, cipher: new SrtcpCipher(deriveMaster(value)) });
    return value;
  }

  /** Opens SRTCP under any of these keys, for an observer: nothing is checked for replay. */
  unprotect(packet: Buffer): Buffer | undefined {
    return this.#known.get(readSrtcpTrailer(packet)?.keyId ?? -1)?.cipher.unprotect(packet);
  }
}
