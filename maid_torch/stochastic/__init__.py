"""What proposes a step on minibatches. Nothing here proves anything.

A minibatch is two functions of fixed shape, ``estimate`` and ``update``, which a ``Runner`` either
calls or replays as CUDA graphs. A ``Controller`` on the host decides all the rest. This is the one
package in which tensors are written in place.
"""
