// One call from XLA, through its foreign function interface: arrays, attributes and threads.
#pragma once

#include <sched.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>

#include "xla/ffi/api/c_api.h"

typedef XLA_FFI_CallFrame Call;

static inline const XLA_FFI_Buffer *argument(const Call *call, int k) { return call->args.args[k]; }
static inline const XLA_FFI_Buffer *result(const Call *call, int k) { return call->rets.rets[k]; }

static inline long size_of(const XLA_FFI_Buffer *array) {
  long size = 1;
  for (long axis = 0; axis < array->rank; axis++) size *= array->dims[axis];
  return size;
}

// One of type float32.
static inline float attribute(const Call *call, const char *name) {
  for (long k = 0; k < call->attrs.size; k++) {
    const XLA_FFI_ByteSpan *own = call->attrs.names[k];
    if (own->len == strlen(name) && !memcmp(own->ptr, name, own->len))
      return *(float *)((XLA_FFI_Scalar *)call->attrs.attrs[k])->value;
  }
  abort();
}

static inline long least(long a, long b) { return a < b ? a : b; }
static inline long parts_of(long count, long size) { return (count + size - 1) / size; }
static inline long rounded_up(long count, long size) { return parts_of(count, size) * size; }
static inline float *floats(long count) {
  return aligned_alloc(64, rounded_up(count + 1, 16) * sizeof(float));
}

// Tasks and handlers return false if they are out of memory.
typedef bool Task(const void *work, long k);

// On the heap, since a helper may start after the call has returned. It then finds no task left.
typedef struct {
  Task *task;
  const void *work;
  long count;
  atomic_long taken, done, failed, holders;
} Queue;

static inline void take_tasks(Queue *queue) {
  for (long k; (k = queue->taken++) < queue->count; queue->done++)
    if (!queue->task(queue->work, k)) queue->failed++;
}

static inline void release(Queue *queue) {
  if (--queue->holders == 0) free(queue);
}

static inline void help(void *queue) {
  take_tasks(queue);
  release(queue);
}

static inline bool succeeded(const Call *call, XLA_FFI_Error *error) {
  XLA_FFI_Error_Destroy_Args destroy = {XLA_FFI_Error_Destroy_Args_STRUCT_SIZE, NULL, error};
  if (error) call->api->XLA_FFI_Error_Destroy(&destroy);
  return !error;
}

// Run tasks 0 to count - 1, on this device's share of XLA's threads. No result may depend on their order.
static inline bool run_tasks(const Call *call, Task *task, const void *work, long count) {
  if (count == 1) return task(work, 0);
  int64_t threads = 1;
  XLA_FFI_ThreadPool_NumThreads_Args ask = {XLA_FFI_ThreadPool_NumThreads_Args_STRUCT_SIZE, NULL, call->ctx,
                                            &threads};
  succeeded(call, call->api->XLA_FFI_ThreadPool_NumThreads(&ask));
  Queue *queue = malloc(sizeof *queue);
  if (!queue) return false;
  *queue = (Queue){task, work, count, .holders = 1};
  for (long k = 1; k < least(count, threads / (long)attribute(call, "devices")); k++) {
    XLA_FFI_ThreadPool_Schedule_Args helper = {XLA_FFI_ThreadPool_Schedule_Args_STRUCT_SIZE, NULL, call->ctx,
                                               help, queue};
    queue->holders++;
    if (!succeeded(call, call->api->XLA_FFI_ThreadPool_Schedule(&helper))) queue->holders--;
  }
  take_tasks(queue);
  while (queue->done < count) sched_yield();
  bool whole = !queue->failed;
  release(queue);
  return whole;
}

// XLA first calls each handler to ask which interface it was built for.
static inline XLA_FFI_Error *handle(const Call *call, bool handler(const Call *)) {
  if (call->extension_start && call->extension_start->type == XLA_FFI_Extension_Metadata) {
    XLA_FFI_Metadata *about = ((XLA_FFI_Metadata_Extension *)call->extension_start)->metadata;
    about->api_version =
        (XLA_FFI_Api_Version){XLA_FFI_Api_Version_STRUCT_SIZE, NULL, XLA_FFI_API_MAJOR, XLA_FFI_API_MINOR};
    about->traits = 0;
    return NULL;
  }
  XLA_FFI_Error_Create_Args full = {XLA_FFI_Error_Create_Args_STRUCT_SIZE, NULL, "out of memory",
                                    XLA_FFI_Error_Code_RESOURCE_EXHAUSTED};
  return handler(call) ? NULL : call->api->XLA_FFI_Error_Create(&full);
}

#define EXPORT(handler) \
  __attribute__((visibility("default"))) XLA_FFI_Error *bbdm_##handler(Call *c) { return handle(c, handler); }
