import type { Input } from "./subchannel-control.js";

interface EndingRule {
  readonly input: Input;
  /** Whether listeners get what is queued by unicast, because the bearer may no longer carry it. */
  readonly spill: boolean;
  /** How long the call stays off that bearer, which keeps it from flapping. */
  readonly holdOffMs: number;
  readonly detail: string;
}

const rule = (input: Input, spill: boolean, holdOffMs: number, detail: string): EndingRule => ({
  input,
  spill,
  holdOffMs,
  detail,
});

/** Every way a conversation leaves a bearer. The names are metric labels. */
export const ENDINGS = {
  silence: rule("timer", false, 0, "the conversation fell silent"),
  call_released: rule("callReleased", false, 0, "the call was released"),
  no_listeners: rule("allOnUnicast", false, 5000, "no member listens any more"),
  unwanted: rule("moveToUnicast", false, 0, "the session no longer may use this bearer"),
  rate_changed: rule("moveToUnicast", false, 0, "the session's bit rate changed"),
  preempted: rule("moveToUnicast", false, 2000, "a call of higher rank needs the room"),
  /** Its hold-off is a setting. */
  overrun: rule("moveToUnicast", false, 0, "the sender exceeded the session's bit rate"),
  session_moved: rule("moveToUnicast", true, 0, "the session moved to another edge"),
  bearer_changed: rule("moveToUnicast", true, 0, "the bearer's settings changed"),
  bearer_suspended: rule("moveToUnicast", true, 0, "the radio network is suspending the bearer"),
  key_lost: rule("moveToUnicast", true, 0, "the bearer no longer has an MSCCK"),
  bearer_lost: rule("bearerLost", true, 0, "the bearer is no longer active"),
  lease_lost: rule("bearerLost", true, 0, "its subchannel was given to another call"),
  fenced: rule("bearerLost", true, 0, "the edge was frozen"),
  failed: rule("bearerLost", true, 5000, "the edge cannot send on the bearer"),
} as const;

export type Ending = keyof typeof ENDINGS;
