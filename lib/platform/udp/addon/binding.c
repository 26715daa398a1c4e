// Node-API around engine.h. native-driver.ts is the only caller and declares the signatures.
#include "engine.h"
#include <errno.h>
#include <node_api.h>
#include <stdlib.h>
#include <string.h>

// Node exports libuv, whose 1.x ABI is fixed, but node-api-headers has no uv.h. Handles stay opaque.
enum { UV_POLL = 8, UV_READABLE = 1 };
size_t uv_handle_size(int type);
void uv_handle_set_data(void *handle, void *data);
void *uv_handle_get_data(const void *handle);
void uv_ref(void *handle);
void uv_unref(void *handle);
void uv_close(void *handle, void (*closed)(void *handle));
int uv_poll_init(struct uv_loop_s *loop, void *handle, int fd);
int uv_poll_start(void *handle, int events, void (*ready)(void *handle, int status, int events));
int uv_poll_stop(void *handle);

enum { SLAB, RECEIVED, OUTGOING, ON_READABLE, HANDLE, REFERENCES };

typedef struct {
  engine engine;
  napi_env env;
  napi_ref references[REFERENCES];
  napi_async_context context;
  napi_async_cleanup_hook_handle cleanup;
  void *polls[2];
  int open_polls;
  bool closed;
} binding;

#define MAX_ARGUMENTS 8

typedef struct {
  napi_env env;
  napi_value arguments[MAX_ARGUMENTS];
} call;

typedef napi_value (*method)(binding *b, const call *c);

static napi_value number(napi_env env, double value) {
  napi_value result = NULL;
  napi_create_double(env, value, &result);
  return result;
}

static napi_value numbers(napi_env env, const uint64_t *values, size_t count) {
  napi_value array = NULL;
  napi_create_array_with_length(env, count, &array);
  for (size_t i = 0; i < count; i++) napi_set_element(env, array, i, number(env, values[i]));
  return array;
}

static napi_value fail(napi_env env, int status) {
  napi_value message, error;
  napi_create_string_utf8(env, strerror(-status), NAPI_AUTO_LENGTH, &message);
  napi_create_error(env, NULL, message, &error);
  napi_set_named_property(env, error, "errno", number(env, status));
  napi_throw(env, error);
  return NULL;
}

static int32_t integer(const call *c, int index) {
  int32_t value = -1;
  napi_get_value_int32(c->env, c->arguments[index], &value);
  return value;
}

// The memory behind a typed array, if it has at least `least` octets.
static void *memory(const call *c, int index, size_t least, size_t *bytes) {
  void *data = NULL;
  napi_get_buffer_info(c->env, c->arguments[index], &data, bytes);
  return data && *bytes >= least ? data : NULL;
}

// Reads an IP address's octets and, from the next argument, a port.
static bool read_address(const call *c, int index, address *a) {
  size_t length;
  const void *ip = memory(c, index, 4, &length);
  if (!ip || (length != 4 && length != 16)) return false;
  in_port_t port = htons(integer(c, index + 1));
  if (length == 4) a->v4 = (struct sockaddr_in){.sin_family = AF_INET, .sin_port = port};
  else a->v6 = (struct sockaddr_in6){.sin6_family = AF_INET6, .sin6_port = port};
  memcpy(length == 4 ? (void *)&a->v4.sin_addr : (void *)&a->v6.sin6_addr, ip, length);
  return true;
}

static void on_readable(void *poll, int status, int events) {
  binding *b = uv_handle_get_data(poll);
  napi_handle_scope scope;
  napi_value handle, callback, error;
  napi_open_handle_scope(b->env, &scope);
  napi_get_reference_value(b->env, b->references[HANDLE], &handle);
  napi_get_reference_value(b->env, b->references[ON_READABLE], &callback);
  if (napi_make_callback(b->env, b->context, handle, callback, 0, NULL, NULL) == napi_pending_exception) {
    napi_get_and_clear_last_exception(b->env, &error);
    napi_fatal_exception(b->env, error);
  }
  napi_close_handle_scope(b->env, scope);
}

// As with node:dgram, open sockets keep the process alive and an empty engine does not.
static void hold_loop(binding *b) {
  for (int i = URGENT; i <= ORDINARY; i++) (b->engine.open_sockets > 0 ? uv_ref : uv_unref)(b->polls[i]);
}

static napi_value open_socket(binding *b, const call *c) {
  char interface[64] = "";
  napi_get_value_string_utf8(c->env, c->arguments[6], interface, sizeof interface, NULL);
  socket_request request = {.receive_buffer = integer(c, 3),
                            .send_buffer = integer(c, 4),
                            .urgent = integer(c, 5) == 1,
                            .multicast_interface = interface,
                            .multicast_ttl = integer(c, 7)};
  int status = read_address(c, 1, &request.local) ? engine_open(&b->engine, integer(c, 0), &request) : -EINVAL;
  if (status < 0) return fail(c->env, status);
  hold_loop(b);
  // Both families keep the port in the same place.
  uint64_t bound[] = {ntohs(request.local.v4.sin_port), request.receive_buffer, request.send_buffer};
  return numbers(c->env, bound, 3);
}

static napi_value close_socket(binding *b, const call *c) {
  engine_close(&b->engine, integer(c, 0));
  hold_loop(b);
  return NULL;
}

static napi_value add_peer(binding *b, const call *c) {
  address a;
  if (!read_address(c, 1, &a)) return fail(c->env, -EINVAL);
  return peers_add(&b->engine.peers, integer(c, 0), &a) ? NULL : fail(c->env, -ENOMEM);
}

static napi_value remove_peer(binding *b, const call *c) {
  peers_remove(&b->engine.peers, integer(c, 0));
  return NULL;
}

static napi_value receive(binding *b, const call *c) {
  return number(c->env, engine_receive(&b->engine, integer(c, 0) == 1));
}

static napi_value source_of(binding *b, const call *c) {
  uint32_t index = integer(c, 0);
  if (index >= BATCH_PACKETS) return fail(c->env, -EINVAL);
  const address *a = &b->engine.sources[index];
  size_t length = a->any.sa_family == AF_INET ? 4 : 16;
  uint8_t octets[18];
  memcpy(octets, length == 4 ? (const void *)&a->v4.sin_addr : (const void *)&a->v6.sin6_addr, length);
  memcpy(octets + length, &a->v4.sin_port, 2);
  napi_value result = NULL;
  napi_create_buffer_copy(c->env, length + 2, octets, NULL, &result);
  return result;
}

static napi_value send_outgoing(binding *b, const call *c) {
  uint32_t count = integer(c, 0);
  if (count > OUTGOING_PACKETS) return fail(c->env, -EINVAL);
  engine_send(&b->engine, count, integer(c, 1) == 1);
  return NULL;
}

static napi_value watch(binding *b, const call *c) {
  if (integer(c, 0) == 1) uv_poll_start(b->polls[ORDINARY], UV_READABLE, on_readable);
  else uv_poll_stop(b->polls[ORDINARY]);
  return NULL;
}

static napi_value traffic(binding *b, const call *c) {
  engine *e = &b->engine;
  engine_count_drops(e);
  uint64_t values[] = {e->received_packets, e->received_bytes, e->sent_packets,    e->sent_bytes,
                       e->truncated,        e->kernel_drops,   e->open_sockets + 2};
  return numbers(c->env, values, sizeof values / sizeof *values);
}

static napi_value send_errors(binding *b, const call *c) {
  return numbers(c->env, b->engine.send_errors, ERRNO_LIMIT);
}

static void release(binding *b) {
  for (int i = 0; i < REFERENCES; i++) napi_delete_reference(b->env, b->references[i]);
  napi_async_destroy(b->env, b->context);
  napi_remove_async_cleanup_hook(b->cleanup);
  free(b);
}

// The binding outlives `close` until libuv lets go, so `close` may be called from `on_readable`.
static void on_poll_closed(void *poll) {
  binding *b = uv_handle_get_data(poll);
  free(poll);
  if (--b->open_polls == 0) release(b);
}

static void shut_down(binding *b) {
  if (b->closed) return;
  b->closed = true;
  for (int i = 0; i < b->open_polls; i++) uv_close(b->polls[i], on_poll_closed);
  engine_stop(&b->engine);
  if (b->open_polls == 0) release(b);
}

static void on_environment_exit(napi_async_cleanup_hook_handle hook, void *b) { shut_down(b); }

static napi_value close_engine(binding *b, const call *c) {
  napi_value handle;
  napi_get_reference_value(c->env, b->references[HANDLE], &handle);
  napi_remove_wrap(c->env, handle, NULL);
  shut_down(b);
  return NULL;
}

static napi_value dispatch(napi_env env, napi_callback_info info) {
  call c = {.env = env};
  napi_value handle;
  void *target, *b;
  napi_get_cb_info(env, info, &(size_t){MAX_ARGUMENTS}, c.arguments, &handle, &target);
  return napi_unwrap(env, handle, &b) == napi_ok ? ((method)target)(b, &c) : fail(env, -EBADF);
}

static int start_polls(binding *b) {
  struct uv_loop_s *loop;
  napi_get_uv_event_loop(b->env, &loop);
  for (int i = URGENT; i <= ORDINARY; i++) {
    void *poll = malloc(uv_handle_size(UV_POLL));
    int status = poll ? uv_poll_init(loop, poll, b->engine.lanes[i].epoll_fd) : -ENOMEM;
    if (status < 0) {
      free(poll);
      return status;
    }
    uv_handle_set_data(poll, b);
    uv_poll_start(poll, UV_READABLE, on_readable);
    b->polls[b->open_polls++] = poll;
  }
  hold_loop(b);
  return 0;
}

#define METHOD(name, target) {.utf8name = name, .method = dispatch, .data = (void *)target}

static const napi_property_descriptor METHODS[] = {
    METHOD("openSocket", open_socket), METHOD("closeSocket", close_socket), METHOD("addPeer", add_peer),
    METHOD("removePeer", remove_peer), METHOD("receive", receive),          METHOD("sourceOf", source_of),
    METHOD("send", send_outgoing),     METHOD("watch", watch),              METHOD("traffic", traffic),
    METHOD("sendErrors", send_errors), METHOD("close", close_engine),
};

static napi_value create(napi_env env, napi_callback_info info) {
  call c = {.env = env};
  napi_get_cb_info(env, info, &(size_t){MAX_ARGUMENTS}, c.arguments, NULL, NULL);
  binding *b = calloc(1, sizeof *b);
  if (!b) return fail(env, -ENOMEM);
  b->env = env;
  engine *e = &b->engine;
  size_t table_bytes;
  e->slot_bytes = (uint32_t)integer(&c, 1);
  e->slab = memory(&c, 0, BATCH_PACKETS * e->slot_bytes, &e->slab_bytes);
  e->received = memory(&c, 2, BATCH_PACKETS * sizeof(packet), &table_bytes);
  e->outgoing = memory(&c, 3, OUTGOING_PACKETS * sizeof(packet), &table_bytes);
  if (!e->slab || !e->received || !e->outgoing || e->slot_bytes < MAX_DATAGRAM_BYTES) {
    free(b);
    return fail(env, -EINVAL);
  }

  napi_value handle, name;
  napi_create_object(env, &handle);
  napi_value held[REFERENCES] = {c.arguments[0], c.arguments[2], c.arguments[3], c.arguments[4], handle};
  for (int i = 0; i < REFERENCES; i++) napi_create_reference(env, held[i], 1, &b->references[i]);
  napi_create_string_utf8(env, "mcxcast.udp", NAPI_AUTO_LENGTH, &name);
  napi_async_init(env, handle, name, &b->context);
  napi_add_async_cleanup_hook(env, on_environment_exit, b, &b->cleanup);

  int status = engine_start(e);
  if (status == 0) status = start_polls(b);
  if (status < 0) {
    shut_down(b);
    return fail(env, status);
  }
  napi_define_properties(env, handle, sizeof METHODS / sizeof *METHODS, METHODS);
  napi_wrap(env, handle, b, NULL, NULL, NULL);
  return handle;
}

NAPI_MODULE_INIT() {
  napi_property_descriptor property = {.utf8name = "create", .method = create};
  napi_define_properties(env, exports, 1, &property);
  return exports;
}
