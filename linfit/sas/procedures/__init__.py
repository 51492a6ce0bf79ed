"""The procedures, each of which turns its statements into steps of the plan."""

from linfit.sas.procedures.associations import Corr, Freq, Npar1way, Ttest
from linfit.sas.procedures.base import Procedure
from linfit.sas.procedures.combinations import Princomp, Score
from linfit.sas.procedures.components import Nested, Varcomp
from linfit.sas.procedures.formats import FormatProcedure
from linfit.sas.procedures.genmod import Genmod
from linfit.sas.procedures.glimmix import Glimmix
from linfit.sas.procedures.glm import Anova, Glm, Orthoreg
from linfit.sas.procedures.glmselect import Glmselect
from linfit.sas.procedures.logistic import Logistic
from linfit.sas.procedures.means import Capability, Means, Summary, Univariate
from linfit.sas.procedures.mixed import Mixed
from linfit.sas.procedures.phreg import Phreg
from linfit.sas.procedures.plm import Plm
from linfit.sas.procedures.reg import Reg
from linfit.sas.procedures.reshaping import Rank, Standard, Stdize, Transpose
from linfit.sas.procedures.rsreg import Rsreg
from linfit.sas.procedures.survey import SurveyLogistic, SurveyPhreg, SurveyReg
from linfit.sas.procedures.tabulate import Tabulate
from linfit.sas.procedures.transreg import Transreg
from linfit.sas.procedures.utilities import Append, Contents, Datasets, Delete, Export, Import, Print, Sort

_LINEAR = (Glm, Anova, Reg, Mixed, Plm, Orthoreg, Varcomp, Nested, Transreg, Rsreg, Glmselect)
_GENERALIZED = (Genmod, Logistic, Phreg, Glimmix, SurveyReg, SurveyLogistic, SurveyPhreg)
_DESCRIPTIVE = (Means, Summary, Univariate, Capability, Corr, Freq, Ttest, Npar1way, Tabulate, Princomp)
_DATA = (Sort, Print, Transpose, Rank, Standard, Stdize, Score, FormatProcedure)
_LIBRARY = (Import, Export, Contents, Datasets, Delete, Append)
PROCEDURES: dict[str, type[Procedure]] = {
    procedure.name.lower(): procedure for procedure in (*_LINEAR, *_GENERALIZED, *_DESCRIPTIVE, *_DATA, *_LIBRARY)
}
