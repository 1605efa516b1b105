// Makes one call of the tool registry, knowing nothing but its .proto, and prints the answer or the
// status as JSON. Arguments: PROTO ADDRESS METHOD REQUEST_JSON.
import grpc from "@grpc/grpc-js";
import { loadSync } from "@grpc/proto-loader";

const [proto, address, method, request] = process.argv.slice(2);
// The second file defines what the service's Any fields wrap.
const definition = loadSync([proto, "google/protobuf/struct.proto"], { keepCase: true, json: true });
const registry = /** @type {grpc.GrpcObject} */ (grpc.loadPackageDefinition(definition).registry);
const Registry = /** @type {grpc.ServiceClientConstructor} */ (registry.Registry);
const client = new Registry(address, grpc.credentials.createInsecure(), { "grpc.enable_http_proxy": 0 });

/**
 * @param {grpc.ServiceError | null} error
 * @param {unknown} answer
 */
function print(error, answer) {
  process.stdout.write(JSON.stringify(error ? grpc.status[error.code] : answer));
  client.close();
}

client[method](JSON.parse(request), print);
