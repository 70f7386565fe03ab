"""The set-up that both block2 scripts share. Like them it runs in block2's interpreter."""

from pyblock2.driver.core import DMRGDriver, SymmetryTypes


def load(fcidump: str, spin: int, threads: int) -> tuple[DMRGDriver, object]:
    """An SU(2) driver for states with 2S = spin, and the Hamiltonian."""
    driver = DMRGDriver(scratch="scratch", symm_type=SymmetryTypes.SU2, n_threads=threads, stack_mem=8 << 30)
    driver.read_fcidump(fcidump, pg="c1", iprint=0)
    driver.initialize_system(driver.n_sites, n_elec=driver.n_elec, spin=spin, singlet_embedding=False)
    return driver, driver.get_qc_mpo(h1e=driver.h1e, g2e=driver.g2e, ecore=driver.ecore, iprint=0)
