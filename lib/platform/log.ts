import { type Logger, pino } from "pino";
import { MbmsError, messageOf } from "../protocol/errors.js";

export type { Logger };

export const LOG_LEVELS = ["debug", "info", "warn", "error"] as const;

/** JSON lines on standard error. Writes are synchronous, so the last words of a crash are kept. */
export function createLogger(name: string, { level }: { readonly level: string }): Logger {
  const destination = pino.destination({ fd: 2, sync: true });
  // A full disk or a closed pipe must not end calls.
  destination.on("error", () => {});
  return pino(
    {
      level,
      base: { service: name },
      timestamp: pino.stdTimeFunctions.isoTime,
      formatters: { level: (label) => ({ level: label }) },
      serializers: { err: describeError },
    },
    destination,
  );
}

export const silentLogger: Logger = pino({ level: "silent" }, { write() {} });

/** Copies no other property: libraries hang commands and their arguments, which may be keys, on errors. */
function describeError(error: unknown): object {
  if (error instanceof MbmsError) return { reason: error.reason, message: error.message };
  return { message: messageOf(error), stack: error instanceof Error ? error.stack : undefined };
}
