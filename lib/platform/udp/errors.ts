import { getSystemErrorMap } from "node:util";
import { MbmsError, messageOf, type Reason } from "../../protocol/errors.js";

const REASONS: Readonly<Record<string, Reason>> = {
  EADDRINUSE: "PORT_IN_USE",
  EACCES: "PORT_DENIED",
  EADDRNOTAVAIL: "ADDRESS_UNAVAILABLE",
  ENODEV: "ADDRESS_UNAVAILABLE",
  EMFILE: "DESCRIPTORS_EXHAUSTED",
  ENFILE: "DESCRIPTORS_EXHAUSTED",
};

/** The system refused a socket. */
export class UdpError extends MbmsError {
  /** The name of the errno, such as `EADDRINUSE`. */
  readonly code: string;

  constructor(code: string, message: string, options?: ErrorOptions) {
    super(REASONS[code] ?? "SOCKET_FAILED", message, options);
    this.code = code;
  }
}

const SYSTEM_ERRORS = getSystemErrorMap();

/** The name of a negative errno, as libuv numbers them. */
export function errnoName(errno: number): string {
  return SYSTEM_ERRORS.get(errno)?.[0] ?? `E${-errno}`;
}

/** Explains a failed system call. `action` completes "cannot ...". */
export function udpError(action: string, cause: unknown): UdpError {
  const { errno, code } = cause as NodeJS.ErrnoException;
  const [name, meaning] = SYSTEM_ERRORS.get(errno ?? 0) ?? [code ?? "UNKNOWN", messageOf(cause)];
  return new UdpError(name, `cannot ${action}: ${name} (${meaning})`, { cause });
}
