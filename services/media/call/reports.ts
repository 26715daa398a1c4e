import { MbmsError } from "../../../lib/protocol/errors.js";
import { signallingBearerName } from "../broadcast/carrier.js";
import type { Member } from "./member.js";

/** A handset can hear a few bearers; a report of more than this is not a handset's. */
const MAX_HEARD_BEARERS = 64;

/** One listening status (TS 24.281 §16.3.3), as it concerns one member. */
export interface Report {
  /** For `not-listening` to the session, none means whichever it listens on. */
  readonly bearers: readonly string[];
  readonly listening: boolean;
  readonly generalPurpose: boolean;
  readonly session: boolean;
  readonly overSip: boolean;
}

export function applyReport(member: Member, report: Report): void {
  const { edge } = member.call;
  const signalling = report.bearers.map((name) => {
    const bearer = edge.bearers.get(name);
    return bearer ? signallingBearerName(bearer) : name;
  });
  member.hasReported = true;
  member.reportsOverSip = report.overSip;
  if (report.listening) startListening(member, report, signalling);
  else stopListening(member, report);
  member.refreshPath();
}

function startListening(member: Member, report: Report, signalling: readonly string[]): void {
  const { name, conversation } = member.call;
  if (report.generalPurpose) member.hear([...signalling, ...member.heard].slice(0, MAX_HEARD_BEARERS));
  if (!report.session) return;
  const mappings = [...conversation.mappings.values()].filter(
    ({ isMapped, carrier }) => isMapped && report.bearers.includes(carrier.bearer.name),
  );
  const mapping = mappings.find((candidate) => candidate === member.listening) ?? mappings[0];
  if (!mapping) {
    const where = report.bearers.join(" or ");
    throw new MbmsError(
      "LISTENING_REFUSED",
      `${name} is not mapped on ${where}; report after Map Group To Bearer`,
    );
  }
  member.hear([mapping.carrier.signalling.name, ...member.heard]);
  member.listenTo(mapping);
}

function stopListening(member: Member, { bearers, generalPurpose }: Report): void {
  const { clock, settings } = member.call.edge;
  const carrier = member.listening?.carrier;
  const named = (name: string): boolean => bearers.length === 0 || bearers.includes(name);
  if (carrier && !named(carrier.bearer.name) && !named(carrier.signalling.name)) {
    if (generalPurpose) member.hear(member.heard.filter((name) => !named(name)));
    return;
  }
  member.holdUntilMs = clock.now() + settings.holdDown;
  member.leaveSubchannel();
  if (generalPurpose) member.hear(member.heard.filter((name) => !named(name)));
}
