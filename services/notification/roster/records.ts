import { createHash } from "node:crypto";
import { NotificationRecord } from "../../../lib/api/generated/mcxcast/store/v1/notification.js";
import type { NotifierDialog } from "../../../lib/api/generated/mcxcast/v1/notification.js";
import { recordFormat } from "../../../lib/platform/store/record.js";
import type { ServiceKind } from "../../../lib/protocol/service-kind.js";

export const RECORD_FORMAT = recordFormat("notification", 1, NotificationRecord);

/** Where each record lies in the table. Text that others chose goes in as a digest. */
export const recordKeys = {
  user: (userId: string): string => `users/${userId}`,
  subscription: (userId: string, subscriptionId: string): string =>
    `users/${userId}/subscriptions/${subscriptionId}`,
  delivery: (userId: string): string => `users/${userId}/delivery`,
  hearing: (userId: string, bearer: string): string => `users/${userId}/hears/${bearer}`,
  /** Not under the user, whom it may outlive. */
  owedReport: (subject: readonly string[]): string => `reports/${digestOf(subject)}`,
  uriClaim: (service: ServiceKind, uri: string): string => `ids/${digestOf([service, uri])}`,
  /** Tags are tokens, whose case does not matter (RFC 3261 §7.3.1); that of a Call-ID does. */
  dialogClaim: ({ callId, subscriberTag }: Omit<NotifierDialog, "notifierTag">): string =>
    `dialogs/${digestOf([callId, subscriberTag.toLowerCase()])}`,
};

export function newRecord(
  userId: string,
  content: NonNullable<NotificationRecord["content"]>,
  requestIds: string[] = [],
): NotificationRecord {
  return { userId, requestIds, content };
}

export function digestOf(value: unknown): string {
  return createHash("sha256").update(JSON.stringify(value)).digest("base64url").slice(0, 22);
}
