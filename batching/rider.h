// The name of release c311b41.
#pragma once

#include "batching/request_queue.h"
