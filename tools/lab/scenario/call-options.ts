import type { EventServiceService } from "../../../lib/api/generated/mcxcast/v1/event.js";
import type { Session, SessionServiceService } from "../../../lib/api/generated/mcxcast/v1/session.js";
import type { GrpcClient } from "../../../lib/platform/grpc/client.js";
import type { DeepPartial } from "../../../lib/platform/rpc.js";
import type { ServiceKind } from "../../../lib/protocol/service-kind.js";
import type { Tmgi } from "../../../lib/protocol/tmgi.js";
import type { LabBearer } from "./bearer.js";
import type { LabKeys } from "./keys.js";
import type { SipSide } from "./sip-user.js";

export interface CallOptions {
  readonly id?: string;
  /** Default: the bearer's, else `mcvideo`. */
  readonly service?: ServiceKind;
  readonly members: number;
  /** How many of the first members start in the bearer's coverage. Default: all, if there is a bearer. */
  readonly listeners?: number;
  readonly bearer?: LabBearer;
  /** How handsets learn of bearers and report. Default: `grpc`, and `sip` for a secure call. */
  readonly reporting?: "grpc" | "sip";
  /** The share of broadcast packets that each handset loses. */
  readonly loss?: number;
  readonly ingress?: "per-member" | "single";
  /** Protects the legs and the media. Default: whether the bearer is secure. */
  readonly secure?: boolean;
  /** `edges/{edge}`. */
  readonly edge?: string;
  readonly session?: DeepPartial<Session>;
  /** Whether legs follow a session that moves to another edge, as call control must. Default: true. */
  readonly followMoves?: boolean;
}

/** What a call needs of the lab. */
export interface CallSurroundings {
  readonly sessions: GrpcClient<typeof SessionServiceService>;
  readonly events: GrpcClient<typeof EventServiceService>;
  readonly sip: SipSide | undefined;
  readonly keys: LabKeys | undefined;
  readonly seed: number;
  readonly signal: AbortSignal;
  /** The name of the bearer that has, or last had, this TMGI. */
  readonly bearerOf: (tmgi: Tmgi) => string | undefined;
  readonly onClose: () => void;
}
