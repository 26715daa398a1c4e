import type { ServiceKind } from "../../../lib/protocol/service-kind.js";

export interface DemoOptions {
  readonly service: ServiceKind;
  readonly members: number;
  /** How many of the members hear the bearer at some time. */
  readonly listeners: number;
  readonly egress: "mb2u" | "multicast";
  readonly fec: boolean;
  readonly loss: number;
  readonly seed: number;
  readonly secure: boolean;
  readonly input?: string | undefined;
  readonly out?: string | undefined;
}
