import { z } from "zod";
import { parseSocketAddress } from "../../protocol/address.js";
import { clientTls, duration, parsedText, secret } from "./fields.js";

/** The `client` section. Services do not read it. */
export const clientSchema = z
  .strictObject({
    address: parsedText(
      (text) => text.split(",").map((one) => parseSocketAddress(one.trim(), { names: true })),
      "host:port",
    )
      .optional()
      .describe("The API of any one service, or of several with commas. Default: where `grpc` listens."),
    token: secret().optional().describe("One of the servers' `grpc.tokens`."),
    tls: clientTls().optional().describe("Connects with TLS. `{}` trusts the system's authorities."),
    timeout: duration("10s", { minMs: 1 }).describe("How long to wait for each answer."),
  })
  .prefault({})
  .describe("How the operator's commands, such as `mcxcast status`, reach the cluster.");
