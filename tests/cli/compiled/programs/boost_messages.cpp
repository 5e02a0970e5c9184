#include <boost/interprocess/ipc/message_queue.hpp>
#include <crashbed.h>

using Queue = boost::interprocess::message_queue;

void *crashbed_create(int) { return new Queue(boost::interprocess::create_only, "test", 16, 8); }
void crashbed_enqueue(void *s, int, uint64_t v) { static_cast<Queue *>(s)->send(&v, 8, 0); }

bool crashbed_dequeue(void *s, int, uint64_t *v) {
    size_t bytes;
    unsigned priority;
    return static_cast<Queue *>(s)->try_receive(v, 8, bytes, priority);
}
