<?xml version="1.0" encoding="UTF-8"?>
<testsuites name="crashbed" tests="5" failures="1" errors="1">
    <testsuite name="explore" tests="2" skipped="0" errors="1" failures="0">
        <testcase name="queue on ppm (durable, 2 processes × 2 operations, 1 crash, native)" classname="crashbed.explore" time="0.500">
            <system-out>exhausted within 2 processes × 2 operations, 1 crash
crashbed explore queue --machine ppm</system-out>
        </testcase>
        <testcase name="queue on x86 (durable, 2 processes × 2 operations, 1 crash, native)" classname="crashbed.explore" time="0.500">
            <error message="inconclusive after 1,000 runs; exhausted only 2 processes × 1 operation, 1 crash"/>
            <system-out>inconclusive after 1,000 runs; exhausted only 2 processes × 1 operation, 1 crash
crashbed explore queue --machine x86</system-out>
        </testcase>
    </testsuite>
    <testsuite name="fuzz" tests="3" skipped="0" errors="0" failures="1">
        <testcase name="queue on ppm (durable, 3 processes × 4 operations, 2 crashes, seed 1, 1,000 runs)" classname="crashbed.fuzz" time="0.500">
            <system-out>sampled 1,000 runs with 1,500 crashes
crashbed fuzz queue --machine ppm --seed 1 --runs 1000</system-out>
        </testcase>
        <testcase name="queue on shared-cache (durable, 3 processes × 4 operations, 2 crashes, seed 1, 1,000 runs)" classname="crashbed.fuzz" time="0.500">
            <failure message="p1&apos;s dequeue() returned empty, but only 7 is allowed.">VIOLATION: msq on shared-cache, property durable
p1&apos;s dequeue() returned empty, but only 7 is allowed.

     p0                            p1                            write    source
  1  enqueue(7)
  2  | store n1.value 7                                          durable  baselines/msq.rs:41
  3  |                             enqueue(8)
  4  |                             | store n2.value 8            dirty    baselines/msq.rs:41
  5  | flush n1.value              |                                      baselines/msq.rs:42
  6  | fence                       |                                      baselines/msq.rs:43
  7  | cas n0.next null -&gt; n1 ok   |                             LOST     baselines/msq.rs:48
  8  --- CRASH of p1 ------------------------------------------
  9  returns
 10  === CRASH of the whole system ============================
         lost n0.next = n1 (step 7): it holds null
 11                                restarts
 12                                dequeue()
 13                                | load head = n0                       baselines/msq.rs:60
 14                                | load n0.next = null                  baselines/msq.rs:62
 15                                returns empty
                                   ^ at fault; allowed: 7

replay: crashbed replay lost-enqueue.json
</failure>
            <system-out>violated in run 7
crashbed fuzz queue --machine shared-cache --seed 1 --runs 1000</system-out>
        </testcase>
        <testcase name="queue/no-flush on x86 (durable, 3 processes × 4 operations, 2 crashes, seed 1, 1,000 runs)" classname="crashbed.fuzz" time="0.500">
            <system-out>violated in run 7
crashbed fuzz queue/no-flush --machine x86 --seed 1 --runs 1000</system-out>
        </testcase>
    </testsuite>
</testsuites>
