#include <boost/lockfree/queue.hpp>
#include <crashbed.h>

using Queue = boost::lockfree::queue<uint64_t>;

void *crashbed_create(int) { return new Queue(2); }
void crashbed_enqueue(void *s, int, uint64_t v) { static_cast<Queue *>(s)->push(v); }
bool crashbed_dequeue(void *s, int, uint64_t *v) { return static_cast<Queue *>(s)->pop(*v); }
