import { randomUUID } from "node:crypto";
import type { NotificationRecord } from "../../../lib/api/generated/mcxcast/store/v1/notification.js";
import { checkId, generateId, idFromRequest } from "../../../lib/platform/grpc/names.js";
import { digestOf } from "../roster/records.js";

const REMEMBERED_REQUESTS = 16;

/** What a record keeps of a request, to know its retry. */
export function requestMark(requestId: string): string {
  return digestOf(requestId || randomUUID());
}

export function wasApplied(record: NotificationRecord | undefined, mark: string): boolean {
  return record?.requestIds.includes(mark) ?? false;
}

/** The request that created the record stays first, however many follow. */
export function withRequest(record: NotificationRecord | undefined, mark: string): string[] {
  const [creation, ...later] = record?.requestIds ?? [];
  return creation === undefined ? [mark] : [creation, ...later.slice(2 - REMEMBERED_REQUESTS), mark];
}

/** A retry must arrive at the same ID. */
export function chooseId(given: string, field: string, requestId: string): string {
  if (given !== "") return checkId(given, field);
  return requestId === "" ? generateId() : idFromRequest(requestId);
}
