import { MbmsError } from "../errors.js";
import { canonicalUri } from "../sip/uri.js";
import type { Tmgi } from "../tmgi.js";
import { element, optionalElement, type XmlNode } from "../xml/format.js";
import { childNamed, childrenNamed, parseXmlBoolean, type XmlElement } from "../xml/parse.js";
import { readTmgis, tmgiElement } from "./announcement.js";

export interface ListeningStatus {
  readonly listening: boolean;
  readonly tmgis: readonly Tmgi[];
  /** Whether it is about the general purpose subchannel. */
  readonly generalPurpose: boolean;
  /** The call that it is about: the session identity, not the group. Canonical once parsed. */
  readonly sessionUri?: string | undefined;
}

export interface SuspensionStatus {
  /** False withdraws a warning; it does not say that a suspended bearer is back. */
  readonly suspending: boolean;
  readonly suspended: readonly Tmgi[];
  /** Unaffected bearers on the same channel. */
  readonly others: readonly Tmgi[];
}

/** What a handset says about bearers (TS 24.281 §16.3.3, TS 24.379 §14.2.3). */
export interface Report {
  readonly kind: "report";
  readonly listening: readonly ListeningStatus[];
  readonly suspension?: SuspensionStatus | undefined;
}

// Each container holds its value in a child of its own name.
const LISTENING = "mbms-listening-status";
const SUSPENSION = "mbms-suspension-status";
const MAX_STATUSES = 32;

export function reportElements({ listening, suspension }: Omit<Report, "kind">): XmlNode[] {
  const elements = listening.map((status) =>
    element(LISTENING, [
      element(LISTENING, status.listening ? "listening" : "not-listening"),
      optionalElement("session-id", status.sessionUri),
      optionalElement("general-purpose", status.generalPurpose ? status.listening : undefined),
      ...status.tmgis.map((tmgi) => tmgiElement("TMGI", tmgi)),
    ]),
  );
  if (!suspension) return elements;
  const { suspending, suspended, others } = suspension;
  return [
    ...elements,
    element(SUSPENSION, [
      element(SUSPENSION, suspending ? "suspending" : "not-suspending"),
      element("number-of-reported-bearers", String(suspended.length + others.length)),
      ...suspended.map((tmgi) => tmgiElement("suspended-TMGI", tmgi)),
      ...others.map((tmgi) => tmgiElement("other-TMGI", tmgi)),
    ]),
  ];
}

export function readReport(root: XmlElement): Report {
  const statuses = childrenNamed(root, LISTENING);
  const suspension = childNamed(root, SUSPENSION);
  if (statuses.length === 0 && !suspension)
    throw invalid("the body has neither a listening nor a suspension status");
  if (statuses.length > MAX_STATUSES) {
    throw new MbmsError("REPORT_TOO_LARGE", `the report has more than ${MAX_STATUSES} listening statuses`);
  }
  return {
    kind: "report",
    listening: statuses.map(readListening),
    suspension: suspension && {
      suspending: readValue(suspension, "suspending"),
      suspended: readTmgis(suspension, "suspended-"),
      others: readTmgis(suspension, "other-"),
    },
  };
}

function readListening(container: XmlElement): ListeningStatus {
  const listening = readValue(container, "listening");
  const tmgis = readTmgis(container);
  const session = childNamed(container, "session-id")?.text;
  const flag = childNamed(container, "general-purpose");
  const hearsGeneralPurpose = flag && parseXmlBoolean(flag.text, "general-purpose");
  if (tmgis.length === 0) throw invalid("a listening status has no TMGI");
  if (!session && !flag) throw invalid("a listening status needs session-id or general-purpose");
  if (!session && listening && !hearsGeneralPurpose)
    throw invalid("listening names neither a call nor general-purpose");
  return {
    listening,
    tmgis,
    // Beside a call, the flag says whether the subchannel is still heard; alone, it is the subject.
    generalPurpose: !session || hearsGeneralPurpose === listening,
    sessionUri: session ? canonicalUri(session) : undefined,
  };
}

function readValue(container: XmlElement, positive: string): boolean {
  const value = childNamed(container, container.name)?.text.toLowerCase() ?? "";
  if (value === positive || value === `not-${positive}`) return value === positive;
  throw invalid(
    `${container.name} is ${JSON.stringify(value.slice(0, 20))}, not ${positive} or not-${positive}`,
  );
}

function invalid(problem: string): MbmsError {
  return new MbmsError("REPORT_INVALID", problem);
}
