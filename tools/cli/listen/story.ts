import { isTransmissionControl } from "../../../lib/protocol/rtcp/index.js";
import { formatTmgi, type ReceiverEvent, type ReceiverStats } from "../../../lib/receiver/index.js";
import { formatFields } from "../output.js";

export interface Told {
  readonly text: string;
  readonly json: object;
}

/** An event for people and for scripts, or nothing if it is the receiver's own business. */
export function tell(event: ReceiverEvent): Told | undefined {
  switch (event.kind) {
    case "mapped":
    case "unmapped": {
      const { kind, group } = event;
      const tmgi = formatTmgi(event.tmgi);
      return {
        text: `${group}: ${kind === "mapped" ? "on" : "off"} bearer ${tmgi}`,
        json: { kind, group, tmgi },
      };
    }
    case "paging":
      return { text: `${event.group}: paged, the call goes on by unicast`, json: event };
    case "control": {
      const { kind, group, message } = event;
      if (!isTransmissionControl(message)) return undefined;
      const { title, transmitter } = message;
      return {
        text: `${group}: ${title}${transmitter ? ` (${transmitter})` : ""}`,
        json: { kind, group, title, transmitter },
      };
    }
    case "groupData":
      return { text: `${event.group}: group status is ${event.status ?? "normal"}`, json: event };
    default:
      return undefined;
  }
}

export function formatStats({ delivered, lost, dropped }: ReceiverStats): string {
  return formatFields([
    ["received", delivered.broadcast],
    ["repaired", delivered.repair],
    ["lost", lost],
    ...Object.entries(dropped)
      .filter(([, count]) => count > 0)
      .map(([reason, count]): [string, number] => [`dropped, ${reason}`, count]),
  ]);
}

/** What the counts say is wrong with the flags. */
export function hints({ dropped }: ReceiverStats): string[] {
  const faults: [boolean, string][] = [
    [
      dropped.fec_undeclared > 0,
      "The bearer uses FEC. Give its symbol size with --fec-symbol-size, or use --announcement.",
    ],
    [dropped.unknown_key > 0, "Packets come in clear or under a key that is not in --keys, and are dropped."],
    [dropped.unauthenticated > 0, "Packets fail authentication. Check each key's rand and csId."],
    [
      dropped.malformed > 0,
      "Some packets are malformed. A secure bearer needs --keys, and FEC the right symbol size.",
    ],
  ];
  return faults.filter(([holds]) => holds).map(([, text]) => text);
}
