from benchmarks.hlo import Work, shortest_path

PROGRAM = """
%test (p: f32[8]) -> pred[] {
  ROOT %less = pred[] fusion(%p), kind=kLoop
}
%cheap (p: f32[8]) -> f32[8] {
  %p = f32[8]{0} parameter(0)
  ROOT %neg = f32[8]{0} fusion(%p), kind=kLoop, calls=%test
}
%dear (p: f32[8]) -> f32[8] {
  ROOT %loop = f32[8]{0} while(%p), condition=%test, body=%cheap
}
%step (p: f32[8]) -> f32[8] {
  %write = f32[9,8]{1,0} fusion(%p), metadata={op_name="dynamic_update_slice"}
  ROOT %if = f32[8]{0} conditional(%i, %p, %p), branch_computations={%dear, %cheap}
}
ENTRY %main (a: f32[8]) -> f32[8] {
  %gemm = (bf16[4,5]{1,0}, s8[999]{0}) custom-call(%a, %a)
  %fixed = f32[8]{0} while(%a), condition=%test, body=%step, {"known_trip_count":{"n":"3"}}
  ROOT %open = f32[8]{0} call(%fixed), to_apply=%dear
}
"""


def test_loops_branches_and_calls_add_up_along_the_shortest_path():
    assert shortest_path(PROGRAM) == Work(3 + 2, 1 + 3 * 2 + 1, 40 + 3 * 32 + 32)
