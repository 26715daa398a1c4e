import { EventEmitter, once } from "node:events";
import { readFileSync } from "node:fs";
import { BinaryReader } from "@bufbuild/protobuf/wire";
import type { handleBidiStreamingCall, MethodDefinition, Server } from "@grpc/grpc-js";
import type { PackageDefinition } from "@grpc/proto-loader";
import { MbmsError, messageOf } from "../../protocol/errors.js";
import { packagePath } from "../package-path.js";
import type { Gate } from "./gate.js";
import { toStatus } from "./status.js";

type Reflect = handleBidiStreamingCall<unknown, unknown>;

interface Reflector {
  readonly method: MethodDefinition<unknown, unknown>;
  readonly reflect: Reflect;
}

const METHOD = "ServerReflectionInfo";

/** Describes the named services to any caller that has a role. It is loaded by the first, not at start. */
export function addReflection(server: Server, services: string[], gate: Gate): void {
  let loading: Promise<Map<string, Reflector>> | undefined;
  for (const version of ["v1", "v1alpha"]) {
    const path = `/grpc.reflection.${version}.ServerReflection/${METHOD}`;
    const serve: handleBidiStreamingCall<Buffer, Buffer> = (call) => {
      const answer = async () => {
        gate.authenticate(call);
        const reflector = (await (loading ??= loadReflectors(services))).get(path);
        if (!reflector) throw new Error(`@grpc/reflection lacks ${path}`);
        const { method, reflect } = reflector;
        const messages = Object.assign(new EventEmitter(), {
          write: (response: unknown) => call.write(method.responseSerialize(response)),
          end: () => {},
        });
        reflect(messages as unknown as Parameters<Reflect>[0]);
        for await (const bytes of call.iterator({ destroyOnReturn: false })) {
          messages.emit("data", method.requestDeserialize(bytes as Buffer));
          if (call.writableNeedDrain) await once(call, "drain");
        }
        call.end();
      };
      answer().catch((error: unknown) => {
        const known =
          error instanceof MbmsError ? error : new MbmsError("REFLECTION_FAILED", messageOf(error));
        call.emit("error", toStatus(known));
      });
    };
    const asIs = (bytes: Buffer) => bytes;
    server.register(path, serve, asIs, asIs, "bidi");
  }
}

async function loadReflectors(services: string[]): Promise<Map<string, Reflector>> {
  const { ReflectionService } = await import("@grpc/reflection");
  // Descriptors rebuilt by proto-loader lack their imports, which clients need. These are buf's own, and
  // ReflectionService reads nothing else of a definition.
  const fileDescriptorProtos = filesOf(readFileSync(packagePath("dist/descriptors.binpb")));
  const originals = { all: { fileDescriptorProtos } } as unknown as PackageDefinition;
  const reflectors = new Map<string, Reflector>();
  new ReflectionService(originals, { services }).addToServer({
    addService({ [METHOD]: method }, handlers) {
      if (method) reflectors.set(method.path, { method, reflect: handlers[METHOD] as Reflect });
    },
  });
  return reflectors;
}

/** A FileDescriptorSet has one field, the repeated `file`. */
function filesOf(descriptorSet: Buffer): Buffer[] {
  const files: Buffer[] = [];
  for (const reader = new BinaryReader(descriptorSet); reader.pos < reader.len; ) {
    reader.tag();
    files.push(Buffer.from(reader.bytes()));
  }
  return files;
}
