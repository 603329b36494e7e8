"""NumPy's side of the algorithms on whole arrays."""

from concurrent.futures import ThreadPoolExecutor

from threadpoolctl import threadpool_info

from sionna_mbdf.engines import arrays


def test_blas_is_serial_on_whichever_thread_a_graph_runs():
    def sizes():
        return {x["num_threads"] for x in threadpool_info() if x["user_api"] == "blas"}

    def inside():
        with arrays.serial_blas():
            return sizes()

    before = sizes()
    with ThreadPoolExecutor(1) as other:
        assert inside() == other.submit(inside).result() == inside() == {1}
    assert sizes() == before
