import { MbmsError } from "../protocol/errors.js";
import type { KeyRecipient } from "../protocol/mikey/index.js";
import type { ServiceKind } from "../protocol/service-kind.js";
import type { ReceiverEvent } from "./events.js";

/** How long a receiver waits. Once a stream has begun, packets that arrive in order never wait. */
export interface Timing {
  /** For a packet that may only have been overtaken. Default: 100. */
  readonly reorderMs: number;
  /** For a repair, beyond the announced `min-buffer-time`. Default: 500. */
  readonly repairSlackMs: number;
  /** For paced broadcast that unicast has run ahead of. Default: 1500. */
  readonly switchMs: number;
  /** For a Map or any packet, before a mapping whose Unmaps were all lost ends. Default: 10000. */
  readonly silenceMs: number;
}

/** The handset's keys from its KMS, and the one server whose key messages it accepts. */
export interface Identity extends KeyRecipient {
  readonly sender: string;
}

export interface ReceiverOptions {
  /** Called in order, before the call that caused the event returns. It may call the receiver. */
  readonly onEvent: (event: ReceiverEvent) => void;
  /** Default: `mcvideo`. It decides the CS-ID of keys that come without one. */
  readonly service?: ServiceKind | undefined;
  /** The groups whose calls the handset is in. Default: every group that is mapped. */
  readonly groups?: readonly string[] | undefined;
  /** Whether a bearer is heard until `setCoverage` says otherwise. Default: true. */
  readonly inCoverage?: boolean | undefined;
  /** Follow a Map onto a bearer that was never announced, as a monitor would. Default: false. */
  readonly followUnannounced?: boolean | undefined;
  /** Refuse clear control on every bearer, not only on those announced with an MSCCK. Default: false. */
  readonly secure?: boolean | undefined;
  /** Opens the MIKEY messages of announcements and key downloads. Without it, add keys to `keys`. */
  readonly identity?: Identity | undefined;
  readonly timing?: Partial<Timing> | undefined;
}

export function resolveTiming(given: Partial<Timing> = {}): Timing {
  const timing = { reorderMs: 100, repairSlackMs: 500, switchMs: 1500, silenceMs: 10_000, ...given };
  for (const [name, value] of Object.entries(timing)) {
    if (!(value >= 0)) throw new MbmsError("TIMING_INVALID", `timing.${name} is ${value}, want 0 or more`);
  }
  return timing;
}
