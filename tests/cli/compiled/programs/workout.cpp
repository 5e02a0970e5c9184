// The C++ library, exceptions and thread-locals, on which the real processor and the interpreter must agree.
#include <algorithm>
#include <atomic>
#include <chrono>
#include <condition_variable>
#include <cstdio>
#include <functional>
#include <iostream>
#include <map>
#include <memory>
#include <mutex>
#include <random>
#include <shared_mutex>
#include <sstream>
#include <unordered_map>
#include <vector>

static uint64_t sum;
static const std::string greeting = "a text that is too long to lie in its own string";
static thread_local std::vector<int> kept{1, 2, 3};

static void mix(uint64_t value) { sum = (sum ^ value) * 0x100000001b3; }

struct Shape {
    virtual ~Shape() { mix(1); }
};

struct alignas(128) Square : Shape {
    int side = 4;
};

static void descend(int depth) {
    Square unwound;
    depth ? descend(depth - 1) : (void)kept.at(7);
}

static uint64_t workout() {
    std::mt19937_64 random(5);
    std::map<int, std::string> ordered;
    std::unordered_map<uint64_t, int> hashed;
    for (int i = 0; i < 40; i++) ordered[random() % 30] += std::to_string(i), hashed[random() % 99]++;
    for (auto &[key, text] : ordered) mix(key + std::hash<std::string>{}(text + greeting));
    std::vector<std::pair<uint64_t, int>> sorted(hashed.begin(), hashed.end());
    std::sort(sorted.begin(), sorted.end());
    for (auto [key, count] : sorted) mix(key * count);

    std::shared_ptr<Shape> shape(new Square);
    std::function<int()> side = [shape] { return dynamic_cast<Square &>(*shape).side; };
    mix(side() + reinterpret_cast<uintptr_t>(shape.get()) % 128);
    try {
        descend(3);
    } catch (const std::out_of_range &error) {
        mix(std::string(error.what()).size());
    }

    static std::once_flag once;
    static auto made = std::make_unique<int>(9);
    for (int i = 0; i < 2; i++) std::call_once(once, [] { mix(*made); });
    std::recursive_mutex nested;
    std::scoped_lock outer(nested);
    std::scoped_lock inner(nested);
    static std::mutex mutex;
    static std::condition_variable never;
    std::unique_lock held(mutex);
    mix(never.wait_for(held, std::chrono::milliseconds(1), [] { return false; }) + 2 * mutex.try_lock());

    std::ostringstream out;
    out << 255 << std::hex << 255 << "!";
    mix(std::hash<std::string>{}(out.str()));
    std::cout << "" << std::flush;
    return sum;
}

#include "verdict.h"
