import { readFileSync } from "node:fs";
import { BinaryReader } from "@bufbuild/protobuf/wire";
import type { handleBidiStreamingCall, Server, UntypedServiceImplementation } from "@grpc/grpc-js";
import { loadFileDescriptorSetFromBuffer } from "@grpc/proto-loader";
import { ReflectionService } from "@grpc/reflection";
import { MbmsError } from "../../protocol/errors.js";
import { packagePath } from "../package-path.js";
import type { Gate } from "./gate.js";
import { toStatus } from "./status.js";

type Reflect = handleBidiStreamingCall<unknown, unknown>;

/** Describes the named services to any caller that has a role. */
export function addReflection(server: Server, services: string[], gate: Gate): void {
  const descriptorSet = readFileSync(packagePath("dist/descriptors.binpb"));
  const definition = loadFileDescriptorSetFromBuffer(descriptorSet);
  // The loader rebuilds the descriptors and drops their imports, which clients need. Serve the originals.
  const fileDescriptorProtos = filesOf(descriptorSet);
  const [entry] = Object.values(definition).filter((type) => "fileDescriptorProtos" in type);
  const originals = { files: { ...entry, fileDescriptorProtos } } as typeof definition;

  const guard =
    (reflect: Reflect): Reflect =>
    (call) => {
      try {
        gate.authenticate(call);
      } catch (error) {
        if (!(error instanceof MbmsError)) throw error;
        call.emit("error", toStatus(error));
        return;
      }
      reflect(call);
    };
  new ReflectionService(originals, { services }).addToServer({
    addService(service, handlers: UntypedServiceImplementation) {
      const guarded = Object.entries(handlers).map(([name, reflect]) => [name, guard(reflect as Reflect)]);
      server.addService(service, Object.fromEntries(guarded) as UntypedServiceImplementation);
    },
  });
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
