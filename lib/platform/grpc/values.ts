import type { Duration } from "../../api/generated/google/protobuf/duration.js";
import { ServiceKind as ProtoServiceKind } from "../../api/generated/mcxcast/v1/common.js";
import { MbmsError } from "../../protocol/errors.js";
import type { ServiceKind } from "../../protocol/service-kind.js";

/** An absent duration is 0. */
export function durationToMs(duration: Duration | undefined): number {
  return duration ? Number(duration.seconds) * 1000 + duration.nanos / 1e6 : 0;
}

export function msToDuration(ms: number): Duration {
  const micros = BigInt(Math.round(ms * 1000));
  return { seconds: micros / 1_000_000n, nanos: Number(micros % 1_000_000n) * 1000 };
}

export function serviceKindFromProto(kind: ProtoServiceKind): ServiceKind {
  switch (kind) {
    case ProtoServiceKind.SERVICE_KIND_UNSPECIFIED:
    case ProtoServiceKind.MCVIDEO:
      return "mcvideo";
    case ProtoServiceKind.MCPTT:
      return "mcptt";
    default:
      throw new MbmsError("SERVICE_KIND_INVALID", `service ${kind} is neither MCVIDEO nor MCPTT`);
  }
}

export function serviceKindToProto(kind: ServiceKind): ProtoServiceKind {
  return kind === "mcptt" ? ProtoServiceKind.MCPTT : ProtoServiceKind.MCVIDEO;
}
