import { randomBytes } from "node:crypto";
import type { KmsMaterial } from "../../../lib/api/generated/mcxcast/v1/key.js";
import {
  deriveEccsiPublicKey,
  issueEccsiKeyPair,
  randomEccsiScalar,
} from "../../../lib/protocol/mikey/eccsi.js";
import {
  deriveUid,
  type KmsCommunity,
  keyPeriodAt,
  type UserKeys,
} from "../../../lib/protocol/mikey/identity.js";
import { decodeInteger } from "../../../lib/protocol/mikey/octets.js";
import { deriveSakkePublicKey, issueReceiverSecretKey } from "../../../lib/protocol/mikey/sakke.js";

const DAY_SECONDS = 86_400;
const PERIOD_SECONDS = 365 * DAY_SECONDS;

/** A key management server with throwaway secrets. It issues keys to whoever asks. */
export class Kms {
  readonly community: KmsCommunity;
  readonly #sakkeSecret = decodeInteger(randomBytes(64)) + 2n;
  readonly #eccsiSecret = randomEccsiScalar();

  constructor(kmsUri = "kms.example.org") {
    // The offset makes the current period begin yesterday, so that no run straddles two.
    const secondsSince1900 = keyPeriodAt({ periodSeconds: 1, offsetSeconds: 0 }, Date.now());
    this.community = {
      kmsUri,
      periodSeconds: PERIOD_SECONDS,
      offsetSeconds: (secondsSince1900 - DAY_SECONDS) % PERIOD_SECONDS,
      sakkePublicKey: deriveSakkePublicKey(this.#sakkeSecret),
      eccsiPublicKey: deriveEccsiPublicKey(this.#eccsiSecret),
    };
  }

  /** A user's keys for the period that holds `timeMs`. */
  provision(uri: string, timeMs = Date.now()): UserKeys {
    const periodNumber = keyPeriodAt(this.community, timeMs);
    const identity = deriveUid(this.community, uri, periodNumber);
    return {
      uri,
      periodNumber,
      receiverSecretKey: issueReceiverSecretKey(this.#sakkeSecret, identity),
      ...issueEccsiKeyPair(this.#eccsiSecret, { kmsPublicKey: this.community.eccsiPublicKey, identity }),
    };
  }

  /** What the operator gives to ImportKmsMaterial. */
  material(serverUri: string, timeMs = Date.now()): KmsMaterial {
    const { periodNumber, secretSigningKey, publicValidationToken } = this.provision(serverUri, timeMs);
    const signingKeys = [{ periodNumber, secretSigningKey, publicValidationToken }];
    return { ...this.community, serverUri, signingKeys, expireTime: undefined };
  }
}
