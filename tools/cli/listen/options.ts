import { MbmsError } from "../../../lib/protocol/errors.js";
import type { ServiceKind } from "../../../lib/protocol/service-kind.js";

/** The flags of `mcxcast listen`, as typed. */
export interface ListenOptions {
  readonly subchannel?: string;
  readonly announcement?: string;
  readonly interface?: string;
  readonly mb2u?: string;
  readonly service?: ServiceKind;
  readonly group?: string;
  readonly keys?: string;
  readonly fecSymbolSize?: string;
  readonly fecDelay?: string;
  readonly video?: string;
  readonly audio?: string;
  readonly sdp: string;
  readonly playerPort: string;
  readonly once?: boolean;
  readonly duration?: string;
  readonly json?: boolean;
}

export function wholeNumber(flag: string, text: string, least: number, most: number): number {
  const value = /^\d+$/.test(text) ? Number(text) : Number.NaN;
  if (value >= least && value <= most) return value;
  throw new MbmsError(
    "ARGUMENT_INVALID",
    `${flag} is ${JSON.stringify(text)}, want a whole number from ${least} to ${most}`,
  );
}
