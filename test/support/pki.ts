import { execFileSync } from "node:child_process";
import { join } from "node:path";

export interface Issued {
  readonly certFile: string;
  readonly keyFile: string;
}

/** A throwaway authority in `directory`. Its certificates are good for 127.0.0.1 unless told otherwise. */
export function createAuthority(directory: string, name = "authority") {
  const request = (commonName: string, ...more: string[]): Issued => {
    const [certFile, keyFile] = ["crt", "key"].map((ending) =>
      join(directory, `${name}-${commonName}.${ending}`),
    );
    const key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", keyFile];
    const args = [
      "req",
      "-x509",
      ...key,
      "-days",
      "1",
      "-subj",
      `/CN=${commonName}`,
      "-out",
      certFile,
      ...more,
    ];
    execFileSync("openssl", args, { stdio: "pipe" });
    return { certFile, keyFile };
  };
  const own = request(name);
  return {
    caFile: own.certFile,
    issue: (commonName: string, altNames = "IP:127.0.0.1,DNS:localhost"): Issued =>
      request(
        commonName,
        ...["-CA", own.certFile, "-CAkey", own.keyFile],
        ...["-addext", `subjectAltName=${altNames}`, "-addext", "basicConstraints=CA:FALSE"],
      ),
  };
}
