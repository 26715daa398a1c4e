import { randomBytes } from "node:crypto";
import type { Entity, SipRequest } from "./message.js";
import { wireUri } from "./uri.js";

/** What identifies a dialog, seen from the side that sends the request. */
export interface Dialog {
  readonly callId: string;
  readonly from: string;
  readonly fromTag: string;
  readonly to: string;
  readonly toTag?: string | undefined;
}

/** An unguessable tag, Call-ID or branch. */
export function randomToken(): string {
  return randomBytes(12).toString("hex");
}

/** A request outside any dialog, still without its Via (RFC 3261 §8.1.1). */
export function standaloneRequest(method: string, from: string, to: string, content: Entity): SipRequest {
  return dialogRequest(method, to, { callId: randomToken(), from, fromTag: randomToken(), to }, 1, content);
}

/** A request in a dialog, still without its Via (RFC 3261 §12.2.1.1). */
export function dialogRequest(
  method: string,
  target: string,
  dialog: Dialog,
  sequence: number,
  { headers, body }: Entity,
  maxForwards = 70,
): SipRequest {
  return {
    method,
    uri: wireUri(target),
    headers: [
      ["Max-Forwards", String(maxForwards)],
      ["From", `<${wireUri(dialog.from)}>;tag=${dialog.fromTag}`],
      ["To", `<${wireUri(dialog.to)}>${dialog.toTag === undefined ? "" : `;tag=${dialog.toTag}`}`],
      ["Call-ID", dialog.callId],
      ["CSeq", `${sequence} ${method}`],
      ...headers,
    ],
    body,
  };
}
